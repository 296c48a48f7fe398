# Only the leader reports on the network. The rules drop the `instance` label of those series, so
# that an alert stays the same alert when another controller takes over.
groups:
  - name: sfc-controllers
    rules:
      - alert: SfcControllerDown
        expr: up{job=~"sfc(-.*)?"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer."
          action: "Read its log, and start it again. Installed chains keep their traffic."

      - alert: SfcNoLeader
        expr: max by (job) (up{job=~"sfc(-.*)?"}) unless on (job) sfc_leader == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No controller leads, so no failure gets repaired."
          action: "Start a controller, or restore etcd's quorum. /readyz gives the cause."

      - alert: SfcNotReady
        expr: sfc_ready == 0 and sfc_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The leader at {{ $labels.instance }} is not in step with its switches."
          action: "Run `sfc status` for the cause, then `sfc doctor`."

      - alert: SfcWriterStalled
        expr: max_over_time(sfc_writer_delay_seconds[5m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} kept events waiting for {{ $value }} s."
          action: "Repairs wait as long. Look for a machine that is short of CPU or memory, or a slow allocator."

      - alert: SfcStoreFailing
        expr: sum without (instance) (increase(sfc_store_failures_total[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Writes to the store fail, so changes are refused."
          action: "Free disk space, or check etcd's health and quota."

  - name: sfc-chains
    rules:
      - alert: SfcChainDown
        expr: max without (instance, state) (sfc_chains{state="down"}) > 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "Chains that are down and drop their traffic: {{ $value }}."
          action: "Run `sfc chain list` for each reason. They return when there is room."

      # A chain that is down takes no packets in. `for` outlasts the range, so that its last
      # ones raise nothing, and neither do two switches that are read far apart.
      - alert: SfcChainDeliversNothing
        expr: >
          sum without (instance) (rate(sfc_chain_packets_total[2m])) > 0
          and sum without (instance) (rate(sfc_chain_delivered_packets_total[2m])) == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "The chain {{ $labels.chain }} takes {{ $labels.direction }} packets and delivers none."
          action: "Run `sfc chain trace`, and check what each function on the way drops."

      - alert: SfcChainBypassing
        expr: max without (instance) (sfc_chains_bypassing) > 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "Chains that go around a function that is down: {{ $value }}."
          action: "Run `sfc events` to see which function failed, and restore it."

      - alert: SfcSwitchUnguarded
        expr: max without (instance) (sfc_switch_unguarded) == 1
        labels: {severity: critical}
        annotations:
          summary: "The switch of {{ $labels.node }} will not take a chain's drop rules."
          action: "Other chains' traffic is dropped in their place. `sfc doctor` gives the cause."

      - alert: SfcChainsRejected
        expr: sum without (instance) (increase(sfc_rejections_total[10m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "New chains keep being refused, for {{ $labels.reason }}."
          action: "Run `sfc events` for the reasons, then re-optimize or add what is scarce."

      - alert: SfcInstancesFailing
        expr: sum without (instance) (increase(sfc_instance_failures_total[10m])) > 2
        labels: {severity: warning}
        annotations:
          summary: "Instances keep failing."
          action: "Run `sfc events` for the function and node, and check its driver."

  - name: sfc-network
    rules:
      - alert: SfcLinkDown
        expr: max without (instance) (sfc_link_up == 0 unless sfc_link_drained == 1)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link {{ $labels.link }} is down."
          action: "Check the ports at both ends. For planned work, drain the link."

      - alert: SfcSwitchDisconnected
        expr: max without (instance) (sfc_switch_connected == 0 unless sfc_node_drained == 1)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The switch of {{ $labels.node }} is not connected to the leader."
          action: "Check the switch, its controller addresses and its certificate."

      - alert: SfcLinkNearlyFull
        expr: >
          max without (instance)
          (sfc_link_reserved_bytes_per_second / sfc_link_capacity_bytes_per_second) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 90% of {{ $labels.link }} is reserved toward {{ $labels.to }}."
          action: "Try `sfc reoptimize --reroute --dry-run`, or add bandwidth."

      - alert: SfcCoresNearlyFull
        expr: >
          max without (instance)
          (sum without (node) (sfc_node_cores_used)
          / sum without (node) (sfc_node_cores * sfc_node_compute_up)) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 90% of the network's working cores are in use."
          action: "Try `sfc reoptimize --dry-run`, or add cores."

      - alert: SfcRulesDrifting
        expr: sum without (instance) (changes(sfc_repaired_rules_total[15m])) > 2
        labels: {severity: warning}
        annotations:
          summary: "Rules keep having to be repaired."
          action: "Find what else changes the switches' tables. `sfc events` names the switch."

      - alert: SfcOpenFlowErrors
        expr: sum without (instance) (increase(sfc_openflow_errors_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A switch refuses messages."
          action: "Run `sfc doctor` for missing features, and look for a full table."
