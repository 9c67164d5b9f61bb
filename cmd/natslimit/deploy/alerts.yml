# Prometheus alert rules for natslimit. They take a job in a namespace to be one cluster. See docs/operating/monitoring.md.
groups:
  - name: natslimit
    rules:
      # Each node finds the same excess once counts merge, so take the highest and not the sum.
      - alert: NatslimitOvershoot
        expr: |
          max by (job, namespace, rule) (rate(natslimit_over_admitted_total[5m]))
            / sum by (job, namespace, rule) (rate(natslimit_admitted_units_total[5m])) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanizePercentage }} of what rule "{{ $labels.rule }}" admits is over its limit'
          description: Look for a partition, degraded decisions, or eventual consistency on a small limit.

      - alert: NatslimitGossipLag
        expr: histogram_quantile(0.99, sum by (job, namespace, le) (rate(natslimit_gossip_lag_seconds_bucket[5m]))) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Spending takes {{ $value | humanizeDuration }} to reach other nodes
          description: Look for overloaded nodes, slow NATS routes or clock skew.

      - alert: NatslimitDegradedDecisions
        expr: |
          sum by (job, namespace) (rate(natslimit_decisions_total{path="degraded"}[5m]))
            / sum by (job, namespace) (rate(natslimit_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of decisions lack the consistency asked for"
          description: Owners do not answer within owner_timeout, or JetStream fails; natslimit status says how.

      - alert: NatslimitEvictions
        expr: sum by (job, namespace) (rate(natslimit_evictions_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Counters are dropped before their time
          description: The nodes hold max_keys counters. Raise it, or shorten the windows.

      - alert: NatslimitMembersLost
        expr: max by (job, namespace) (natslimit_members_missing) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Nodes that vanished without a goodbye: {{ $value }}"
          description: They crashed, or NATS is split. The alert ends when they return or partition_timeout passes.

      # Only its owner counts a key, so take the sum.
      - alert: NatslimitKeysLackCopies
        expr: sum by (job, namespace) (natslimit_keys_lacking_copies) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Keys that fewer nodes have than replicas asks for: {{ $value }}"
          description: Another crash could lose their counts. Look for too few ready nodes, or overloaded ones.

      - alert: NatslimitReloadFailed
        expr: natslimit_rule_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file and keeps its old rules"
          description: It would fail to start with this file. Run natslimit validate on it.

      - alert: NatslimitRulesDiffer
        expr: max by (job, namespace) (natslimit_members_rules_differ) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The nodes do not have the same rules
          description: natslimit status shows which differ.

      - alert: NatslimitNotReady
        expr: natslimit_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} takes no requests"
          description: Its /readyz, its log and natslimit status name the cause.

      - alert: NatslimitDroppedMessages
        expr: rate(natslimit_dropped_messages_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops messages"
          description: It is overloaded, receives damaged frames, or NATS refuses its own.

      - alert: NatslimitStateFileFailing
        expr: increase(natslimit_snapshot_failures_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its state file"
          description: Counts would not survive a restart of the whole cluster. The log has the cause.
