# The dask overlay, with one GPU per worker.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../s3
components:
  - ../../components/dask
  - ../../components/dask-gpu
