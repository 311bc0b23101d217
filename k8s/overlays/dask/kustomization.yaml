# The s3 overlay, with jobs on a Dask cluster. It needs the Dask operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: linkfit
resources:
  - ../s3
components:
  - ../../components/dask
