# Set the image, edit production.toml, create the secrets, then: kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/deployment.yaml
  - kubernetes/disruption-budget.yaml
  - kubernetes/serve.yaml
  - kubernetes/pod-monitor.yaml # Needs the Prometheus Operator.
images:
  - name: thompson-agent
    newName: registry.example.com/thompson-agent
    newTag: 0.2.0
# The ConfigMap's name ends in a hash of the file, so an edit rolls the pods.
configMapGenerator:
  - name: thompson-agent
    files: [agent.toml=production.toml]
