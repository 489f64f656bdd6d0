# TabularMark with its vault in PostgreSQL. docs/how-to/run-as-a-service.md has the steps.
name: tabularmark

services:
  tabularmark:
    build:
      context: ..
      dockerfile: deployments/Dockerfile
    environment:
      TABULARMARK_VAULT: postgresql://tabularmark@vault/tabularmark
    secrets:
      - PGPASSWORD
      - PREFECT_SERVER_API_AUTH_STRING
      - TABULARMARK_ALERTS
      - TABULARMARK_MASTER_KEY
    volumes:
      - workspace:/workspace
    ports:
      - 127.0.0.1:4200:4200 # the Prefect UI
      - 127.0.0.1:4201:4201 # /health and /metrics
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    init: true
    restart: unless-stopped
    stop_grace_period: 1m
    depends_on:
      vault:
        condition: service_healthy

  vault:
    image: postgres:17
    environment:
      POSTGRES_USER: tabularmark
      POSTGRES_PASSWORD_FILE: /run/secrets/PGPASSWORD
    secrets:
      - PGPASSWORD
    volumes:
      - vault:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, tabularmark]
      interval: 5s
      retries: 24
    restart: unless-stopped

volumes:
  workspace:
  vault:

secrets:
  PGPASSWORD:
    file: secrets/PGPASSWORD
  PREFECT_SERVER_API_AUTH_STRING:
    file: secrets/PREFECT_SERVER_API_AUTH_STRING
  TABULARMARK_ALERTS:
    file: secrets/TABULARMARK_ALERTS
  TABULARMARK_MASTER_KEY:
    file: secrets/TABULARMARK_MASTER_KEY
