# Build from the root of a checkout: docker build -f deployments/Dockerfile -t tabularmark .
FROM python:3.11-slim-bookworm

# It keeps the stores that buyers may ask for, so that no later one needs another image.
ARG EXTRAS=postgres,sftp,gcs,azure,delta,pdf

WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY deployments deployments
COPY flows flows
COPY tasks tasks
COPY tabularmark tabularmark
COPY tabularmark_cli tabularmark_cli
COPY tabularmark_core tabularmark_core
# The versions are pinned in constraints.txt.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[${EXTRAS}]" \
    && useradd --uid 10001 --home-dir /tmp --no-create-home tabularmark \
    && install -d -o tabularmark -g tabularmark -m 700 /workspace

# It writes only to /workspace and /tmp, so the root can be read-only.
USER 10001
WORKDIR /workspace
VOLUME /workspace
# This names the folder of the secrets, and is none itself.
# hadolint ignore=DL3064
ENV TABULARMARK_SECRETS=/run/secrets
EXPOSE 4200 4201

HEALTHCHECK --start-period=5m CMD ["python", "-c", "import httpx, pathlib; login = pathlib.Path('/run/secrets/PREFECT_SERVER_API_AUTH_STRING').read_text().strip(); httpx.get('http://127.0.0.1:4201/health', auth=tuple(login.split(':', 1)), trust_env=False).raise_for_status()"]

ENTRYPOINT ["tabularmark"]
CMD ["serve", "--host", "0.0.0.0", "--monitor-port", "4201"]
