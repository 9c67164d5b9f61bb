version: "2"
run:
  build-tags: [e2e, compat, oldnats, docker, nginx, caddy, prometheus, chromium, pprof, manual]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - godot
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    gocritic:
      disable-all: true
      enabled-checks: [ruleguard]
      settings:
        ruleguard:
          rules: ${base-path}/testenv/internal/lint/rules.go
          # Without this, a rules file that does not load would be skipped in silence.
          failOn: all
    revive:
      rules:
        - name: package-comments
        - name: exported
          arguments: [disable-stuttering-check]
    depguard:
      # The import order of docs/internals/architecture.md. Tests may reach for testenv.
      rules:
        crdt-and-membership:
          files: ["**/crdt/**", "**/membership/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/, desc: these two import nothing of the project}
        fabric:
          files: ["**/fabric/**", "!$test", "!**/fabric/internal/rig/**"] # only tests import rig
          deny:
            - {pkg: github.com/natslimit/natslimit/limiter, desc: fabric lies below limiter}
            - {pkg: github.com/natslimit/natslimit/api, desc: fabric lies below limiter}
            - {pkg: github.com/natslimit/natslimit/testenv, desc: fabric lies below limiter}
        limiter:
          files: ["**/limiter/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/api, desc: limiter lies below api}
            - {pkg: github.com/natslimit/natslimit/testenv, desc: limiter lies below api}
        count:
          files: ["**/limiter/internal/count/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/limiter/internal/cluster, desc: count is the lowest layer}
            - {pkg: github.com/natslimit/natslimit/limiter/internal/decide, desc: count is the lowest layer}
            - {pkg: github.com/natslimit/natslimit/limiter/internal/host, desc: count is the lowest layer}
        cluster:
          files: ["**/limiter/internal/cluster/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/limiter/internal/decide, desc: cluster imports only count}
            - {pkg: github.com/natslimit/natslimit/limiter/internal/host, desc: cluster imports only count}
        decide:
          files: ["**/limiter/internal/decide/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/limiter/internal/host, desc: decide imports only count and cluster}
        no-nats:
          files: ["**/limiter/internal/count/**", "**/limiter/internal/cluster/**", "**/limiter/internal/decide/**", "**/fabric/frame/**", "**/fabric/pace/**", "**/fabric/kv/**", "**/crdt/**", "**/membership/**", "!$test"]
          deny:
            - {pkg: github.com/nats-io, desc: protocol code does no I/O}
            - {pkg: github.com/natslimit/natslimit/fabric$, desc: this would compile in nats.go}
            - {pkg: github.com/natslimit/natslimit/fabric/internal/connect, desc: this would compile in nats.go}
            - {pkg: github.com/natslimit/natslimit/fabric/embedded, desc: this would compile in nats.go}
        api:
          files: ["**/api/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/fabric, desc: api imports only limiter}
            - {pkg: github.com/natslimit/natslimit/membership, desc: api imports only limiter}
            - {pkg: github.com/natslimit/natslimit/crdt, desc: api imports only limiter}
            - {pkg: github.com/natslimit/natslimit/testenv, desc: api imports only limiter}
        service:
          files: ["**/cmd/natslimit/**", "!$test"]
          deny:
            - {pkg: github.com/natslimit/natslimit/testenv, desc: the service binary holds nothing of the lab}
  exclusions:
    rules:
      # Only the names that programs can import must each have a comment.
      - {linters: [revive], path: /internal/, text: "^exported:"}
      # These are aliases. The comments are on the types that they stand for.
      - {linters: [revive], path: fabric/released\.go, text: "^exported: comment on exported type"}
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
