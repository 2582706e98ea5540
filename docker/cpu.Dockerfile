# From the project's root: docker build -f docker/cpu.Dockerfile .
FROM python:3.11-slim-bookworm AS build
# On Arm, pymetis has no wheel.
RUN apt-get update && apt-get install -y --no-install-recommends g++
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY proxserve proxserve
COPY service service
COPY worker worker
RUN python -m venv /opt/proxserve && /opt/proxserve/bin/pip install --no-cache-dir --constraint constraints.txt "."

FROM python:3.11-slim-bookworm
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 redis-server && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 10001 proxserve && install -d -o proxserve /data
COPY --from=build /opt/proxserve /opt/proxserve
COPY docker/health.py /opt/proxserve/health.py
USER 10001
WORKDIR /data
ENV PATH=/opt/proxserve/bin:$PATH PROXSERVE_DATA=/data PROXSERVE_HOST=0.0.0.0
# Compiles the kernels for the building machine's processor; another kind compiles its own as it needs them.
RUN proxserve doctor --device cpu
VOLUME /data
EXPOSE 8000
HEALTHCHECK --start-period=180s CMD ["python", "/opt/proxserve/health.py"]
ENTRYPOINT ["proxserve"]
CMD ["serve"]
