# NATS, three natslimit nodes and Prometheus, published on loopback. See docs/operating/deployment.md.

x-node: &node
  build:
    context: .
    dockerfile: cmd/natslimit/Dockerfile
    args:
      GO_IMAGE: ${GO_IMAGE:-golang:1.26}
  command: [serve]
  environment:
    NATSLIMIT_CONFIG: /etc/natslimit/natslimit.yaml
    NATSLIMIT_NATS_URL: nats://nats:4222
    NATSLIMIT_STATE_FILE: /data/state
    NATSLIMIT_HTTP_TOKEN: ${NATSLIMIT_HTTP_TOKEN:-}
  depends_on: [nats]
  read_only: true
  restart: unless-stopped
  stop_grace_period: 30s

services:
  nats:
    image: ${NATS_IMAGE:-nats:2}
    command: [--config, /etc/natslimit/nats.conf]
    ports: ["127.0.0.1:${NATS_PORT:-4222}:4222"]
    volumes: ["./cmd/natslimit/deploy:/etc/natslimit:ro", "nats:/data"]
    restart: unless-stopped

  # The whole folder is mounted: a mounted file goes stale when an editor replaces it.
  node1:
    <<: *node
    hostname: node1
    ports: ["127.0.0.1:${NODE1_PORT:-9481}:9480"]
    volumes: ["./cmd/natslimit/deploy:/etc/natslimit:ro", "node1:/data"]

  node2:
    <<: *node
    hostname: node2
    ports: ["127.0.0.1:${NODE2_PORT:-9482}:9480"]
    volumes: ["./cmd/natslimit/deploy:/etc/natslimit:ro", "node2:/data"]

  node3:
    <<: *node
    hostname: node3
    ports: ["127.0.0.1:${NODE3_PORT:-9483}:9480"]
    volumes: ["./cmd/natslimit/deploy:/etc/natslimit:ro", "node3:/data"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    command: [--config.file=/etc/natslimit/prometheus.yml, --storage.tsdb.path=/prometheus]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./cmd/natslimit/deploy:/etc/natslimit:ro"]
    restart: unless-stopped

volumes:
  nats:
  node1:
  node2:
  node3:
