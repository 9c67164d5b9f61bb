# natslimit beside an existing NATS. Set the image and nats.url first; see docs/operating/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: natslimit
data:
  natslimit.yaml: |
    nats:
      url: nats://nats:4222
    log:
      format: json
    rules:
      - name: api
        limit: 100
        window: 1m
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: natslimit
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: natslimit}
  # A new pod is ready only once it holds the counts, so replacing pods one by one loses none.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 5
  template:
    metadata:
      labels: {app.kubernetes.io/name: natslimit}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9480"
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      # The variables of the Service below would start with NATSLIMIT_, like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: natslimit}
      containers:
        - name: natslimit
          image: registry.example.com/natslimit:latest
          args: [serve]
          env:
            - {name: NATSLIMIT_CONFIG, value: /etc/natslimit/natslimit.yaml}
            - {name: NATSLIMIT_HTTP_ADDR, value: ":9480"}
            # A Service still sends requests for some seconds after a pod has got SIGTERM.
            - {name: NATSLIMIT_HTTP_SHUTDOWN_DELAY, value: 10s}
            - {name: GOMEMLIMIT, value: 900MiB}
          # For NATSLIMIT_HTTP_TOKEN, NATSLIMIT_NATS_PASSWORD and the like.
          envFrom:
            - secretRef: {name: natslimit, optional: true}
          ports:
            - {name: http, containerPort: 9480}
          # Liveness ignores NATS: a restart would not bring NATS back, and would lose the counts.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          # Unlike /readyz, this keeps the pods in the Service while NATS is away.
          readinessProbe:
            httpGet: {path: /readyz/http, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # Not subPath, which would never be updated.
          volumeMounts:
            - {name: config, mountPath: /etc/natslimit, readOnly: true}
      volumes:
        - name: config
          configMap: {name: natslimit}
---
# For HTTP callers and Prometheus. NATS callers need no Service.
apiVersion: v1
kind: Service
metadata:
  name: natslimit
  labels: {app.kubernetes.io/name: natslimit}
spec:
  selector: {app.kubernetes.io/name: natslimit}
  ports:
    - {name: http, port: 9480, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: natslimit
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: natslimit}
