# Run with: prometheus --config.file=monitoring/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # One job for each network, named sfc or sfc-SOMETHING, with the leader and every standby.
  - job_name: sfc
    static_configs:
      - targets: ["127.0.0.1:8470"]
    # For an API with TLS:
    # scheme: https
    # tls_config: {ca_file: /etc/sfc/ca.pem}
