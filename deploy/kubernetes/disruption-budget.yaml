apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: thompson-agent
  labels: {app.kubernetes.io/name: thompson-agent}
spec:
  maxUnavailable: 1
  # While Kafka is away no pod is ready, which must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: thompson-agent}
