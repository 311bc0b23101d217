# It needs three Secrets, which docs/operations.md shows how to make, and a registry, which each overlay sets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - namespace.yaml
  - scorer.yaml
  - trainer.yaml
  - network.yaml
configMapGenerator:
  - name: linkfit
    literals:
      - LINKFIT_HOST=0.0.0.0
      - LINKFIT_TLS_CERT=/secrets/tls/tls.crt
      - LINKFIT_TLS_KEY=/secrets/tls/tls.key
      - LINKFIT_TOKEN_FILE=/secrets/tokens/tokens
