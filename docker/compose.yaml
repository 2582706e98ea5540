# Blobs are on a volume here. Across hosts, set PROXSERVE_BLOB_URL to a bucket.
x-part: &part
  build: {context: .., dockerfile: docker/cpu.Dockerfile}
  init: true
  restart: unless-stopped
  volumes: ["blobs:/data"]
  depends_on:
    redis: {condition: service_healthy}
  environment: &queue
    PROXSERVE_REDIS_URL: "redis://:${REDIS_PASSWORD:?choose a password}@redis:6379"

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
