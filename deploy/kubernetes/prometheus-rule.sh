#!/bin/sh
# Prints the recording rules and the alerts as one resource for the Prometheus Operator:
#   sh deploy/kubernetes/prometheus-rule.sh | kubectl apply -f -
set -eu
cd "$(dirname "$0")/../prometheus"
cat <<HEAD
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: thompson-agent
  labels: {app.kubernetes.io/name: thompson-agent}
spec:
  groups:
HEAD
sed '/^groups:/d' records.yml alerts.yml
