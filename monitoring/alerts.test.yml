# Run with: promtool test rules monitoring/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: "SfcControllerDown: only our own jobs count"
    interval: 1m
    input_series:
      - series: 'up{job="sfc", instance="a"}'
        values: 1 1 0x4
      - series: 'up{job="sfc", instance="b"}'
        values: 1x6
      - series: 'up{job="node", instance="c"}'
        values: 0x6
    alert_rule_test:
      - {alertname: SfcControllerDown, eval_time: 2m, exp_alerts: []}
      - alertname: SfcControllerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, instance: a, severity: warning}
            exp_annotations:
              summary: "The controller at a does not answer."
              action: "Read its log, and start it again. Installed chains keep their traffic."

  - name: "SfcNoLeader: a standby is enough until it stops leading"
    interval: 1m
    input_series:
      - series: 'up{job="sfc", instance="a"}'
        values: 0x6
      - series: 'up{job="sfc", instance="b"}'
        values: 1x6
      - series: 'sfc_leader{job="sfc", instance="b"}'
        values: 1 1 1 0x3
    alert_rule_test:
      - {alertname: SfcNoLeader, eval_time: 2m, exp_alerts: []}
      - alertname: SfcNoLeader
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: critical}
            exp_annotations:
              summary: "No controller leads, so no failure gets repaired."
              action: "Start a controller, or restore etcd's quorum. /readyz gives the cause."

  - name: "SfcNoLeader: every controller is dead"
    interval: 1m
    input_series:
      - series: 'up{job="sfc", instance="a"}'
        values: 1 1 0x4
      - series: 'sfc_leader{job="sfc", instance="a"}'
        values: 1 1 stale
    alert_rule_test:
      - {alertname: SfcNoLeader, eval_time: 1m, exp_alerts: []}
      - alertname: SfcNoLeader
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: critical}
            exp_annotations:
              summary: "No controller leads, so no failure gets repaired."
              action: "Start a controller, or restore etcd's quorum. /readyz gives the cause."

  - name: "SfcNotReady: a standby is never ready, and that is fine"
    interval: 1m
    input_series:
      - series: 'sfc_leader{job="sfc", instance="a"}'
        values: 1x6
      - series: 'sfc_ready{job="sfc", instance="a"}'
        values: 1 1 0x4
      - series: 'sfc_leader{job="sfc", instance="b"}'
        values: 0x6
      - series: 'sfc_ready{job="sfc", instance="b"}'
        values: 0x6
    alert_rule_test:
      - {alertname: SfcNotReady, eval_time: 3m, exp_alerts: []}
      - alertname: SfcNotReady
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: sfc, instance: a, severity: warning}
            exp_annotations:
              summary: "The leader at a is not in step with its switches."
              action: "Run `sfc status` for the cause, then `sfc doctor`."

  - name: "SfcStoreFailing: one failed write"
    interval: 1m
    input_series:
      - series: 'sfc_store_failures_total{job="sfc", instance="a"}'
        values: 0 0 0 1x3
    alert_rule_test:
      - {alertname: SfcStoreFailing, eval_time: 2m, exp_alerts: []}
      - alertname: SfcStoreFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: critical}
            exp_annotations:
              summary: "Writes to the store fail, so changes are refused."
              action: "Free disk space, or check etcd's health and quota."

  - name: "SfcChainDown: it goes on firing through a takeover"
    interval: 1m
    input_series:
      - series: 'sfc_chains{job="sfc", instance="a", state="down"}'
        values: 0 0 2 2 stale
      - series: 'sfc_chains{job="sfc", instance="b", state="down"}'
        values: _ _ _ _ 2 2
      - series: 'sfc_chains{job="sfc", instance="a", state="active"}'
        values: 9x5
    alert_rule_test:
      - {alertname: SfcChainDown, eval_time: 1m, exp_alerts: []}
      - alertname: SfcChainDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: critical}
            exp_annotations:
              summary: "Chains that are down and drop their traffic: 2."
              action: "Run `sfc chain list` for each reason. They return when there is room."

  - name: "SfcChainBypassing: one chain goes around a function"
    interval: 1m
    input_series:
      - series: 'sfc_chains_bypassing{job="sfc", instance="a"}'
        values: 0 0 1x3
    alert_rule_test:
      - {alertname: SfcChainBypassing, eval_time: 1m, exp_alerts: []}
      - alertname: SfcChainBypassing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: critical}
            exp_annotations:
              summary: "Chains that go around a function that is down: 1."
              action: "Run `sfc events` to see which function failed, and restore it."

  - name: "SfcChainsRejected: one refusal is not enough"
    interval: 1m
    input_series:
      - series: 'sfc_rejections_total{job="sfc", instance="a", reason="cores"}'
        values: 0 1 1 4 9
      - series: 'sfc_rejections_total{job="sfc", instance="a", reason="match"}'
        values: 0 1x3
    alert_rule_test:
      - {alertname: SfcChainsRejected, eval_time: 2m, exp_alerts: []}
      - alertname: SfcChainsRejected
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, reason: cores, severity: warning}
            exp_annotations:
              summary: "New chains keep being refused, for cores."
              action: "Run `sfc events` for the reasons, then re-optimize or add what is scarce."

  - name: "SfcInstancesFailing: one failure is not enough"
    interval: 1m
    input_series:
      - series: 'sfc_instance_failures_total{job="sfc", instance="a"}'
        values: 0 1 1 2 4
    alert_rule_test:
      - {alertname: SfcInstancesFailing, eval_time: 2m, exp_alerts: []}
      - alertname: SfcInstancesFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: warning}
            exp_annotations:
              summary: "Instances keep failing."
              action: "Run `sfc events` for the function and node, and check its driver."

  - name: "SfcLinkDown: a drained link may be down"
    interval: 1m
    input_series:
      - series: 'sfc_link_up{job="sfc", instance="a", link="x--y"}'
        values: 1 1 0x3
      - series: 'sfc_link_drained{job="sfc", instance="a", link="x--y"}'
        values: 0x5
      - series: 'sfc_link_up{job="sfc", instance="a", link="y--z"}'
        values: 0x5
      - series: 'sfc_link_drained{job="sfc", instance="a", link="y--z"}'
        values: 1x5
    alert_rule_test:
      - {alertname: SfcLinkDown, eval_time: 2m, exp_alerts: []}
      - alertname: SfcLinkDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, link: x--y, severity: warning}
            exp_annotations:
              summary: "The link x--y is down."
              action: "Check the ports at both ends. For planned work, drain the link."

  - name: "SfcSwitchDisconnected: a drained node may be away"
    interval: 1m
    input_series:
      - series: 'sfc_switch_connected{job="sfc", instance="a", node="x"}'
        values: 1 1 0x3
      - series: 'sfc_node_drained{job="sfc", instance="a", node="x"}'
        values: 0x5
      - series: 'sfc_switch_connected{job="sfc", instance="a", node="y"}'
        values: 0x5
      - series: 'sfc_node_drained{job="sfc", instance="a", node="y"}'
        values: 1x5
    alert_rule_test:
      - {alertname: SfcSwitchDisconnected, eval_time: 2m, exp_alerts: []}
      - alertname: SfcSwitchDisconnected
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, node: x, severity: warning}
            exp_annotations:
              summary: "The switch of x is not connected to the leader."
              action: "Check the switch, its controller addresses and its certificate."

  - name: "SfcLinkNearlyFull: each direction counts by itself"
    interval: 1m
    input_series:
      - series: 'sfc_link_reserved_bytes_per_second{job="sfc", instance="a", link="x--y", from="x", to="y"}'
        values: 90 90 95x8
      - series: 'sfc_link_capacity_bytes_per_second{job="sfc", instance="a", link="x--y", from="x", to="y"}'
        values: 100x10
      - series: 'sfc_link_reserved_bytes_per_second{job="sfc", instance="a", link="x--y", from="y", to="x"}'
        values: 10x10
      - series: 'sfc_link_capacity_bytes_per_second{job="sfc", instance="a", link="x--y", from="y", to="x"}'
        values: 100x10
    alert_rule_test:
      - {alertname: SfcLinkNearlyFull, eval_time: 6m, exp_alerts: []}
      - alertname: SfcLinkNearlyFull
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: sfc, link: x--y, from: x, to: "y", severity: warning}
            exp_annotations:
              summary: "Over 90% of x--y is reserved toward y."
              action: "Try `sfc reoptimize --reroute --dry-run`, or add bandwidth."

  - name: "SfcCoresNearlyFull: one full node is fine until the other loses its compute"
    interval: 1m
    input_series:
      - series: 'sfc_node_cores_used{job="sfc", instance="a", node="x"}'
        values: 8x12
      - series: 'sfc_node_cores{job="sfc", instance="a", node="x"}'
        values: 8x12
      - series: 'sfc_node_compute_up{job="sfc", instance="a", node="x"}'
        values: 1x12
      - series: 'sfc_node_cores_used{job="sfc", instance="a", node="y"}'
        values: 0x12
      - series: 'sfc_node_cores{job="sfc", instance="a", node="y"}'
        values: 8x12
      - series: 'sfc_node_compute_up{job="sfc", instance="a", node="y"}'
        values: 1x5 0x6
    alert_rule_test:
      - {alertname: SfcCoresNearlyFull, eval_time: 10m, exp_alerts: []}
      - alertname: SfcCoresNearlyFull
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: sfc, severity: warning}
            exp_annotations:
              summary: "Over 90% of the network's working cores are in use."
              action: "Try `sfc reoptimize --dry-run`, or add cores."

  - name: "SfcRulesDrifting: one large repair, as after a switch's reboot, is fine"
    interval: 1m
    input_series:
      - series: 'sfc_repaired_rules_total{job="sfc", instance="a"}'
        values: 0 500 500 501 502
    alert_rule_test:
      - {alertname: SfcRulesDrifting, eval_time: 2m, exp_alerts: []}
      - alertname: SfcRulesDrifting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: warning}
            exp_annotations:
              summary: "Rules keep having to be repaired."
              action: "Find what else changes the switches' tables. `sfc events` names the switch."

  - name: "SfcOpenFlowErrors: one refused message"
    interval: 1m
    input_series:
      - series: 'sfc_openflow_errors_total{job="sfc", instance="a"}'
        values: 0 0 0 1x3
    alert_rule_test:
      - {alertname: SfcOpenFlowErrors, eval_time: 2m, exp_alerts: []}
      - alertname: SfcOpenFlowErrors
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, severity: warning}
            exp_annotations:
              summary: "A switch refuses messages."
              action: "Run `sfc doctor` for missing features, and look for a full table."

  - name: "SfcWriterStalled"
    interval: 1m
    input_series:
      - series: 'sfc_writer_delay_seconds{job="sfc", instance="a"}'
        values: 0.05 0.5 3 0.05x10
    alert_rule_test:
      - {alertname: SfcWriterStalled, eval_time: 1m, exp_alerts: []}
      - alertname: SfcWriterStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: sfc, instance: a, severity: warning}
            exp_annotations:
              summary: "The controller at a kept events waiting for 3 s."
              action: "Repairs wait as long. Look for a machine that is short of CPU or memory, or a slow allocator."
      - {alertname: SfcWriterStalled, eval_time: 10m, exp_alerts: []}

  - name: "SfcSwitchUnguarded"
    interval: 1m
    input_series:
      - series: 'sfc_switch_unguarded{job="sfc", instance="a", node="paris"}'
        values: 0 0 1 1
    alert_rule_test:
      - {alertname: SfcSwitchUnguarded, eval_time: 1m, exp_alerts: []}
      - alertname: SfcSwitchUnguarded
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: sfc, node: paris, severity: critical}
            exp_annotations:
              summary: "The switch of paris will not take a chain's drop rules."
              action: "Other chains' traffic is dropped in their place. `sfc doctor` gives the cause."

  - name: "SfcChainDeliversNothing: not for a chain that loses some, or has gone down"
    interval: 1m
    input_series:
      - series: 'sfc_chain_packets_total{job="sfc", instance="a", chain="web", direction="forward"}'
        values: 0+100x20
      - series: 'sfc_chain_delivered_packets_total{job="sfc", instance="a", chain="web", direction="forward"}'
        values: 0+100x20
      - series: 'sfc_chain_packets_total{job="sfc", instance="a", chain="web", direction="reverse"}'
        values: 0+100x20
      - series: 'sfc_chain_delivered_packets_total{job="sfc", instance="a", chain="web", direction="reverse"}'
        values: 0+100x4 400x15
      - series: 'sfc_chain_packets_total{job="sfc", instance="a", chain="lossy", direction="forward"}'
        values: 0+100x20
      - series: 'sfc_chain_delivered_packets_total{job="sfc", instance="a", chain="lossy", direction="forward"}'
        values: 0+1x20
      - series: 'sfc_chain_packets_total{job="sfc", instance="a", chain="down", direction="forward"}'
        values: 0+100x6 600x13
      - series: 'sfc_chain_delivered_packets_total{job="sfc", instance="a", chain="down", direction="forward"}'
        values: 0+100x4 400x15
    alert_rule_test:
      - {alertname: SfcChainDeliversNothing, eval_time: 7m, exp_alerts: []}
      - alertname: SfcChainDeliversNothing
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: sfc, chain: web, direction: reverse, severity: warning}
            exp_annotations:
              summary: "The chain web takes reverse packets and delivers none."
              action: "Run `sfc chain trace`, and check what each function on the way drops."
