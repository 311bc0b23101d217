apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - {name: linkfit-trainer, newName: linkfit-trainer-cuda}
patches:
  - target: {kind: StatefulSet, name: trainer}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/resources/limits/nvidia.com~1gpu, value: 1}
      - {op: add, path: /spec/template/spec/tolerations, value: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]}
