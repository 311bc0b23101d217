# Goes after the dask component. The trainer and the scheduler share the workers' image, so that versions match.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - {name: linkfit-trainer, newName: linkfit-trainer-cuda}
patches:
  - target: {kind: DaskCluster}
    patch: |
      - {op: replace, path: /spec/worker/spec/containers/0/command, value: [dask, cuda, worker]}
      - {op: replace, path: /spec/worker/spec/containers/0/args, value: [--name=$(DASK_WORKER_NAME), --memory-limit=7GiB]}
      - {op: add, path: /spec/worker/spec/containers/0/resources/limits/nvidia.com~1gpu, value: 1}
      - {op: add, path: /spec/worker/spec/tolerations, value: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]}
