apiVersion: 1
providers:
  - name: thompson-agent
    type: file
    options:
      path: /etc/grafana/dashboards
