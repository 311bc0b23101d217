# From the repository's root: docker build -f k8s/images/trainer.Dockerfile -t linkfit-trainer:0.1.0 .
# Dask schedulers and workers run the same image.
FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv --without-pip /opt/linkfit \
    && pip --python /opt/linkfit install --no-cache-dir "linkfit[cluster] @ file:///source"

FROM python:3.12-slim
COPY --from=build /opt/linkfit /opt/linkfit
# The kernels are compiled here, for any processor with AVX2, so that no container has to. For others, pass "generic".
ARG KERNEL_CPU=x86-64-v3
ENV PATH=/opt/linkfit/bin:$PATH HOME=/tmp LINKFIT_CACHE_DIR=/opt/linkfit/kernels \
    NUMBA_CPU_NAME=$KERNEL_CPU NUMBA_CPU_FEATURES=""
RUN linkfit doctor --compile \
    && install -d -o 10001 -g 10001 /data /registry
USER 10001:10001
EXPOSE 50052
ENTRYPOINT ["linkfit", "trainer"]
