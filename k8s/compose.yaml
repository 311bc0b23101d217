# A trainer and a scorer on one machine: docker compose -f k8s/compose.yaml up --build
# They have no authentication, so their ports are published on loopback only.
name: linkfit

x-service: &service
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

x-environment: &environment
  LINKFIT_HOST: 0.0.0.0
  LINKFIT_ALLOW_UNAUTHENTICATED: "true"
  LINKFIT_REGISTRY: /registry

services:
  trainer:
    <<: *service
    build: {context: .., dockerfile: k8s/images/trainer.Dockerfile}
    command: [--data-dir=/data]
    environment: *environment
    ports: ["127.0.0.1:50052:50052"]
    volumes: ["data:/data", "registry:/registry"]
  scorer:
    <<: *service
    build: {context: .., dockerfile: k8s/images/scorer.Dockerfile}
    command: [--http-port=8000]
    environment: *environment
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:8000:8000"]
    volumes: ["registry:/registry:ro"]

volumes:
  data:
  registry:
