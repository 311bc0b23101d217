apiVersion: apps/v1
kind: Deployment
metadata:
  name: scorer
spec:
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: linkfit-scorer
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their variables could be mistaken for LINKFIT_* settings
      terminationGracePeriodSeconds: 30  # more than the drain's delay and timeout together
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: *labels}}
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: *labels}}
      containers:
        - name: scorer
          image: linkfit-scorer:0.1.0
          command: [linkfit-scorer]
          args:
            - --port=50051
            - --http-port=8000
            - --probe-port=8081
            - --metrics-port=9090
            - --drain-delay=5
            - --drain-timeout=20
            - --max-connection-age=120
            - --max-models-mb=64
            - --max-message-mb=16
            - --max-in-flight=32
          envFrom:
            - configMapRef: {name: linkfit}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: https, containerPort: 8000}
            - {name: probes, containerPort: 8081}
            - {name: metrics, containerPort: 9090}
          # The kubelet's gRPC probes cannot use TLS, so they have a port of their own.
          readinessProbe: {grpc: {port: 8081}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {grpc: {port: 8081, service: live}, periodSeconds: 10, timeoutSeconds: 5}
          startupProbe: {grpc: {port: 8081, service: live}, periodSeconds: 1, failureThreshold: 60}
          resources:
            requests: {cpu: 500m, memory: 192Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tls, secret: {secretName: linkfit-tls}}
        - {name: tokens, secret: {secretName: scorer-tokens}}
        - {name: tmp, emptyDir: {sizeLimit: 64Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: scorer
spec:
  selector:
    app.kubernetes.io/name: linkfit-scorer
  ports:
    - {name: grpc, port: 50051}
    - {name: https, port: 8000}
---
# Its name resolves to every ready replica, so that a gRPC client can balance each call.
apiVersion: v1
kind: Service
metadata:
  name: scorer-headless
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: linkfit-scorer
  ports:
    - {name: grpc, port: 50051}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: scorer
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: scorer}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 80}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: scorer
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: linkfit-scorer
