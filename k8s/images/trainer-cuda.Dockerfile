# From the repository's root: docker build -f k8s/images/trainer-cuda.Dockerfile -t linkfit-trainer-cuda:0.1.0 .
FROM nvidia/cuda:12.6.3-runtime-ubuntu24.04 AS base
# Ubuntu's archive keeps only the latest patch of a package, so a pinned version would stop building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 python3-venv cuda-cudart-dev-12-6 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS build
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/linkfit \
    && /opt/linkfit/bin/pip install --no-cache-dir "linkfit[cluster,gpu] @ file:///source" "dask-cuda>=25.2"

FROM base
COPY --from=build /opt/linkfit /opt/linkfit
# The kernels are compiled here, for any processor with AVX2, so that no container has to. For others, pass "generic".
ARG KERNEL_CPU=x86-64-v3
ENV PATH=/opt/linkfit/bin:$PATH HOME=/tmp LINKFIT_CACHE_DIR=/opt/linkfit/kernels \
    NUMBA_CPU_NAME=$KERNEL_CPU NUMBA_CPU_FEATURES="" CUPY_CACHE_DIR=/tmp/cuda-kernels
RUN linkfit doctor --compile \
    && install -d -o 10001 -g 10001 /data /registry
USER 10001:10001
EXPOSE 50052
ENTRYPOINT ["linkfit", "trainer"]
