# Blobs are on a volume here. Across hosts, export PROXSERVE_BLOB_URL and the AWS_* variables.
x-part: &part
  build: {context: .., dockerfile: docker/cpu.Dockerfile}
  init: true
  restart: unless-stopped
  volumes: ["blobs:/data"]
  depends_on:
    redis: {condition: service_healthy}
  environment: &queue
    PROXSERVE_REDIS_URL: "redis://redis:6379"
    PROXSERVE_REDIS_PASSWORD: "${REDIS_PASSWORD:?choose a password}"
    # Each of these is passed on if it is exported.
    PROXSERVE_BLOB_URL:
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_REGION:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:
    AWS_ENDPOINT_URL_S3:
    AWS_READ_TIMEOUT:

services:
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --requirepass, "${REDIS_PASSWORD:?}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?}"
    volumes: ["queue:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
  api:
    <<: *part
    command: [api]
    ports: ["127.0.0.1:8000:8000"]
    environment:
      <<: *queue
      PROXSERVE_API_KEYS: "${PROXSERVE_API_KEYS:?choose a key of 16 characters or more}"
  worker:
    <<: *part
    command: [worker]
  gpu-worker:
    <<: *part
    profiles: [gpu]
    build: {context: .., dockerfile: docker/cuda.Dockerfile}
    command: [worker, --device, cuda]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]

volumes:
  blobs:
  queue:
