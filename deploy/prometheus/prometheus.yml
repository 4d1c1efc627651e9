# For the compose file. Elsewhere, take over the rule files and the scrape job.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - records.yml
  - alerts.yml

scrape_configs:
  - job_name: thompson-agent
    static_configs:
      - targets: ["agent:9464"]
