# The shape of the secret that the Deployment mounts. It is not applied: create the real one with
# your secret manager, or as docs/deployment.md shows.
apiVersion: v1
kind: Secret
metadata:
  name: thompson-agent-kafka
stringData:
  password: the SASL password
  ca.crt: the PEM certificate of the authority that signed the brokers'
