# From the repository's root: docker build -f k8s/images/scorer.Dockerfile -t linkfit-scorer:0.1.0 .
FROM python:3.12-slim AS build
WORKDIR /source
COPY k8s/images/scorer-requirements.txt ./
RUN python -m venv --without-pip /opt/linkfit \
    && pip --python /opt/linkfit install --no-cache-dir --requirement scorer-requirements.txt
COPY . .
# The wheel holds the trainer too, but none of its dependencies are installed.
RUN pip --python /opt/linkfit install --no-cache-dir --no-deps .

FROM python:3.12-slim
COPY --from=build /opt/linkfit /opt/linkfit
ENV PATH=/opt/linkfit/bin:$PATH
RUN install -d -o 10001 -g 10001 /registry
USER 10001:10001
EXPOSE 50051 8000
ENTRYPOINT ["linkfit-scorer"]
