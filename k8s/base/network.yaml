# Nothing comes in or goes out, except DNS and what other policies allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: default
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: scorer-clients
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: linkfit-scorer}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {linkfit/may-score: "true"}
      ports: [{port: grpc}, {port: https}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: trainer-clients
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: linkfit-trainer}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {linkfit/may-train: "true"}
      ports: [{port: grpc}]
