# The s3 overlay, with the trainer on a GPU node.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../s3
components:
  - ../../components/gpu
