# Workers read the trainer's frames themselves, so frames move to a volume that all of them mount.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - cluster.yaml
  - network.yaml
patches:
  - target: {kind: StatefulSet, name: trainer}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: "--dask-scheduler=tcp://dask-scheduler:8786"}
      - {op: add, path: /spec/template/spec/volumes/-, value: {name: frames, persistentVolumeClaim: {claimName: frames}}}
      - {op: add, path: /spec/template/spec/containers/0/volumeMounts/-, value: {name: frames, mountPath: /data/frames}}
