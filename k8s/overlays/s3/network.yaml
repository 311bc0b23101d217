apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: bucket
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [linkfit-scorer, linkfit-trainer]}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 443}]
