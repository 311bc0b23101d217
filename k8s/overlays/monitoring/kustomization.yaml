# The s3 overlay, scraped by the Prometheus operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../s3
components:
  - ../../components/monitoring
