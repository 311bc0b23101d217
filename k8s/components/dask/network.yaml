# Whoever reaches a Dask cluster can run code on it, so only the trainer may.
# The operator is kept out too. It still creates and deletes workers, but cannot ask them to retire first.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask
spec:
  podSelector: &dask
    matchLabels: {dask.org/cluster-name: dask}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: *dask
        - podSelector:
            matchLabels: {app.kubernetes.io/name: linkfit-trainer}
  egress:
    - to:
        - podSelector: *dask
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: trainer-to-dask
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: linkfit-trainer}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dask}
