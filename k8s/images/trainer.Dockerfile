# From the repository's root: docker build -f k8s/images/trainer.Dockerfile -t linkfit-trainer:0.1.0 .
# Dask schedulers and workers run the same image.
FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv --without-pip /opt/linkfit \
    && pip --python /opt/linkfit install --no-cache-dir "linkfit[cluster] @ file:///source"

FROM python:3.12-slim
COPY --from=build /opt/linkfit /opt/linkfit
# Kernels are compiled for the CPU that runs them, so their cache needs a writable home.
ENV PATH=/opt/linkfit/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/kernels
RUN install -d -o 10001 -g 10001 /data /registry
USER 10001:10001
EXPOSE 50052
ENTRYPOINT ["linkfit", "trainer"]
