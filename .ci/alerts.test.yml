# For `promtool test rules`. In each case host `b` is well, and host `a` falls ill in the fifth minute.
rule_files: [alerts.yml]
evaluation_interval: 30s
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="no", instance="a"}', values: 1x4 0x10}
      - {series: 'up{job="no", instance="b"}', values: 1x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainHostDown
      - eval_time: 11m
        alertname: SpchainHostDown
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: warning}
            exp_annotations: {summary: "a does not answer."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="stuck"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="stuck"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainActorsStuck
      - eval_time: 11m
        alertname: SpchainActorsStuck
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: stuck, severity: critical}
            exp_annotations: {summary: "The actors' thread of a has stopped moving."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="disk"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="disk"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainDiskFailing
      - eval_time: 11m
        alertname: SpchainDiskFailing
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: disk, severity: critical}
            exp_annotations: {summary: "a cannot write, so its nodes do not vote."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="starting"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="starting"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainHostNotStarted
      - eval_time: 11m
        alertname: SpchainHostNotStarted
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: starting, severity: warning}
            exp_annotations: {summary: "a waits for its peers."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="no_quorum"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="no_quorum"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainQuorumLost
      - eval_time: 11m
        alertname: SpchainQuorumLost
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: no_quorum, severity: critical}
            exp_annotations: {summary: "a hears too few voters of some shard."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="behind"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="behind"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainHostBehind
      - eval_time: 11m
        alertname: SpchainHostBehind
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: behind, severity: warning}
            exp_annotations: {summary: "a is far behind in some shard."}
  - interval: 1m
    input_series:
      - {series: 'spchain_problems{job="no", instance="a", kind="stalled"}', values: 0x4 1x10}
      - {series: 'spchain_problems{job="no", instance="b", kind="stalled"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainHostStalled
      - eval_time: 11m
        alertname: SpchainHostStalled
        exp_alerts:
          - exp_labels: {job: "no", instance: a, kind: stalled, severity: warning}
            exp_annotations: {summary: "a gets no blocks of some shard."}
  - interval: 1m
    input_series:
      - {series: 'spchain_shard_block_age_seconds{job="no", instance="a", shard="1"}', values: 1x4 61+60x10}
      - {series: 'spchain_shard_block_age_seconds{job="no", instance="a", shard="2"}', values: 1x4 61+60x10}
      - {series: 'spchain_shard_block_age_seconds{job="no", instance="b", shard="1"}', values: 1x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainShardStalled
      - eval_time: 11m
        alertname: SpchainShardStalled
        exp_alerts:
          - exp_labels: {job: "no", shard: "2", severity: critical}
            exp_annotations: {summary: "No host has a new block of shard 2."}
  - interval: 1m
    input_series:
      - {series: 'spchain_abstaining_nodes{job="no", instance="a"}', values: 0x4 1x10}
      - {series: 'spchain_abstaining_nodes{job="no", instance="b"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainNodesAbstain
      - eval_time: 11m
        alertname: SpchainNodesAbstain
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: warning}
            exp_annotations: {summary: "Nodes of a lost their record of votes, and still do not vote."}
  - interval: 1m
    input_series:
      - {series: 'spchain_forks_total{job="no", instance="a"}', values: 0x4 1x10}
      - {series: 'spchain_forks_total{job="no", instance="b"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainFork
      - eval_time: 11m
        alertname: SpchainFork
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: critical}
            exp_annotations: {summary: "a has seen two final blocks at one height."}
  - interval: 1m
    input_series:
      - {series: 'spchain_evidence_total{job="no", instance="a"}', values: 0x4 1x10}
      - {series: 'spchain_evidence_total{job="no", instance="b"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainDoubleSigning
      - eval_time: 11m
        alertname: SpchainDoubleSigning
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: warning}
            exp_annotations: {summary: "a holds new proof that a node signed twice."}
  - interval: 1m
    input_series:
      - {series: 'spchain_dropped_log_lines_total{job="no", instance="a"}', values: 0x4 1x10}
      - {series: 'spchain_dropped_log_lines_total{job="no", instance="b"}', values: 0x15}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainLogLinesDropped
      - eval_time: 11m
        alertname: SpchainLogLinesDropped
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: warning}
            exp_annotations: {summary: "a cannot write its log."}
  - interval: 1m
    input_series:
      - {series: 'spchain_late_probes_total{job="no", instance="a"}', values: 0x4 1+1x10}
      - {series: 'spchain_late_probes_total{job="no", instance="b"}', values: 0x4 1x10}
    alert_rule_test:
      - eval_time: 4m
        alertname: SpchainPeersLate
      - eval_time: 11m
        alertname: SpchainPeersLate
        exp_alerts:
          - exp_labels: {job: "no", instance: a, severity: warning}
            exp_annotations: {summary: "Messages to a keep taking longer than the delay bound."}
