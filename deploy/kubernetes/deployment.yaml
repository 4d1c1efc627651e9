# Kafka holds the state, so the pods need no disk and no stable names.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: thompson-agent
  labels: {app.kubernetes.io/name: thompson-agent}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: thompson-agent}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 10
  template:
    metadata:
      labels: {app.kubernetes.io/name: thompson-agent}
    spec:
      # On SIGTERM the agent commits and leaves its group. A kill loses nothing, but is slower.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: thompson-agent}
      containers:
        - name: agent
          image: thompson-agent
          args: [run, --config, /etc/thompson-agent/agent.toml]
          ports:
            - {name: http, containerPort: 9464}
          # /healthz passes while Kafka is away, because a restart would not help then.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # The loop is one thread. Memory must hold every experiment: one pod may be left alone.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/thompson-agent, readOnly: true}
            - {name: kafka, mountPath: /run/secrets/kafka, readOnly: true}
      volumes:
        - name: config
          configMap: {name: thompson-agent}
        - name: kafka
          secret: {secretName: thompson-agent-kafka, defaultMode: 0440}
