apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: trainer
spec:
  replicas: 1  # jobs and frames belong to one volume; Dask is the way to more machines
  serviceName: trainer
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: linkfit-trainer
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: trainer
          image: linkfit-trainer:0.1.0
          command: [linkfit, trainer]
          args:
            - --port=50052
            - --probe-port=8081
            - --metrics-port=9090
            - --drain-timeout=20
            - --data-dir=/data
            - --memory-limit=2GB
          envFrom:
            - configMapRef: {name: linkfit}
          ports:
            - {name: grpc, containerPort: 50052}
            - {name: probes, containerPort: 8081}
            - {name: metrics, containerPort: 9090}
          readinessProbe: {grpc: {port: 8081}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 8081, service: live}, periodSeconds: 20, timeoutSeconds: 10}
          startupProbe: {grpc: {port: 8081, service: live}, periodSeconds: 2, failureThreshold: 60}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tls, secret: {secretName: linkfit-tls}}
        - {name: tokens, secret: {secretName: trainer-tokens}}
        - {name: tmp, emptyDir: {sizeLimit: 1Gi}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: trainer
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: linkfit-trainer
  ports:
    - {name: grpc, port: 50052}
