# The registry is a bucket. Set its URL and region here. Credentials come from the Secrets s3-read and s3-write.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../../base
  - network.yaml
configMapGenerator:
  - name: linkfit
    behavior: merge
    literals:
      - LINKFIT_REGISTRY=s3://your-bucket/registry
      - AWS_REGION=us-east-1
patches:
  - target: {kind: Deployment, name: scorer}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3-read}}}
  - target: {kind: StatefulSet, name: trainer}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3-write}}}
