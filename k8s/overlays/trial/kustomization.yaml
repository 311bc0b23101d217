# For a cluster of one node, where the trainer and the scorers can share an ordinary volume as their registry.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../../base
  - registry.yaml
configMapGenerator:
  - name: linkfit
    behavior: merge
    literals: [LINKFIT_REGISTRY=/registry]
patches:
  - target: {kind: Deployment, name: scorer}
    patch: |
      - {op: add, path: /spec/template/spec/volumes/-, value: {name: registry, persistentVolumeClaim: {claimName: registry}}}
      - {op: add, path: /spec/template/spec/containers/0/volumeMounts/-, value: {name: registry, mountPath: /registry, readOnly: true}}
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests/cpu, value: 200m}
  - target: {kind: StatefulSet, name: trainer}
    patch: |
      - {op: add, path: /spec/template/spec/volumes/-, value: {name: registry, persistentVolumeClaim: {claimName: registry}}}
      - {op: add, path: /spec/template/spec/containers/0/volumeMounts/-, value: {name: registry, mountPath: /registry}}
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests, value: {cpu: 500m, memory: 1Gi}}
      - {op: replace, path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage, value: 10Gi}
  - target: {kind: HorizontalPodAutoscaler}
    patch: |
      - {op: replace, path: /spec/maxReplicas, value: 3}
