# `cluster status` says more about each of these.
groups:
  - name: "JOB"
    rules:
      - alert: SpchainHostDown
        expr: up{job="JOB"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: SpchainActorsStuck
        expr: spchain_problems{job="JOB", kind="stuck"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The actors' thread of {{ $labels.instance }} has stopped moving."
      - alert: SpchainDiskFailing
        expr: spchain_problems{job="JOB", kind="disk"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write, so its nodes do not vote."
      - alert: SpchainHostNotStarted
        expr: spchain_problems{job="JOB", kind="starting"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} waits for its peers."
      - alert: SpchainQuorumLost
        expr: spchain_problems{job="JOB", kind="no_quorum"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears too few voters of some shard."
      - alert: SpchainHostBehind
        expr: spchain_problems{job="JOB", kind="behind"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is far behind in some shard."
      - alert: SpchainHostStalled
        expr: spchain_problems{job="JOB", kind="stalled"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no blocks of some shard."
      - alert: SpchainShardStalled
        expr: min by (job, shard) (spchain_shard_block_age_seconds{job="JOB"}) > 60
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No host has a new block of shard {{ $labels.shard }}."
      - alert: SpchainNodesAbstain
        expr: spchain_abstaining_nodes{job="JOB"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nodes of {{ $labels.instance }} lost their record of votes, and still do not vote."
      - alert: SpchainPeersLate
        expr: increase(spchain_late_probes_total{job="JOB"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Messages to {{ $labels.instance }} keep taking longer than the delay bound."
      - alert: SpchainFork
        expr: spchain_forks_total{job="JOB"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has seen two final blocks at one height."
      - alert: SpchainDoubleSigning
        expr: increase(spchain_evidence_total{job="JOB"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds new proof that a node signed twice."
      - alert: SpchainLogLinesDropped
        expr: increase(spchain_dropped_log_lines_total{job="JOB"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log."
