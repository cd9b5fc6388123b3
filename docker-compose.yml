# docs/service.md tells how to make the three secrets and start this.
name: sipmark

x-environment: &environment
  SIPMARK_HOME: /var/lib/sipmark
  SIPMARK_DATABASE_URL: postgresql://sipmark@postgres:5432/sipmark
  PGPASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
  SIPMARK_BROKER_URL: redis://:${REDIS_PASSWORD:?Set it in .env}@redis:6379/0
  SIPMARK_KEEP_DAYS: ${SIPMARK_KEEP_DAYS:-}
  SIPMARK_WEBHOOK_URLS: ${SIPMARK_WEBHOOK_URLS:-}
  SIPMARK_WEBHOOK_SECRET: ${SIPMARK_WEBHOOK_SECRET:-}

x-sipmark: &sipmark
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: *environment
  volumes:
    - home:/var/lib/sipmark
    - ${CATALOGUE:-catalogue}:/data/catalogue:ro
    - ${COPIES:-copies}:/data/copies
    - ${FOUND:-found}:/data/found:ro
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

x-probe: &probe
  interval: 30s
  timeout: 20s
  retries: 3
  start_period: 30s

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: sipmark
      POSTGRES_DB: sipmark
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
    volumes:
      - ledger:/var/lib/postgresql/data
    healthcheck:
      <<: *probe
      interval: 5s
      # By TCP, as the server that sets the database up listens only on a socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, sipmark]

  redis:
    image: redis:7
    restart: unless-stopped
    # Jobs outlive Redis, but a request that no scheduler has read yet is only here.
    command:
      - redis-server
      - --port
      - "6379"
      - --appendonly
      - "yes"
      - --requirepass
      - ${REDIS_PASSWORD:?Set it in .env}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?Set it in .env}
    volumes:
      - broker:/data
    healthcheck:
      <<: *probe
      interval: 5s
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -qx PONG"]

  migrate:
    <<: *sipmark
    command: [sipmark, migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  scheduler:
    <<: *sipmark
    command: [sipmark, scheduler]
    environment:
      <<: *environment
      SIPMARK_ROOTS: /data/catalogue,/data/copies,/data/found
      SIPMARK_AUDIT_FOUND: /data/found
      SIPMARK_AUDIT_CRON: ${SIPMARK_AUDIT_CRON:-}
      SIPMARK_AUDIT_TIMEZONE: ${SIPMARK_AUDIT_TIMEZONE:-}
      SIPMARK_NOTIFY_URLS: ${SIPMARK_NOTIFY_URLS:-}
      SIPMARK_PUBLIC_URL: ${SIPMARK_PUBLIC_URL:-}
    healthcheck:
      <<: *probe
      test: [CMD, sipmark, doctor, --role, scheduler]

  worker:
    <<: *sipmark
    command: [sipmark, worker, --concurrency, "${WORKER_PROCESSES:-2}"]
    # Time to finish the jobs in hand. One that is cut short goes to another worker.
    stop_grace_period: 2m
    healthcheck:
      <<: *probe
      test: [CMD, sipmark, doctor, --role, worker]

  api:
    <<: *sipmark
    command: [sipmark, serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      SIPMARK_API_TOKEN: ${SIPMARK_API_TOKEN:?Set it in .env}
      SIPMARK_PUBLIC_URL: ${SIPMARK_PUBLIC_URL:-}
      SIPMARK_SMTP_URL: ${SIPMARK_SMTP_URL:-}
      SIPMARK_MAIL_FROM: ${SIPMARK_MAIL_FROM:-}
      SIPMARK_UPLOAD_MB: ${SIPMARK_UPLOAD_MB:-}
    ports:
      - 127.0.0.1:${API_PORT:-8000}:8000
    healthcheck:
      <<: *probe
      test:
        - CMD
        - python
        - -c
        - import httpx; httpx.get("http://127.0.0.1:8000/healthz", trust_env=False).raise_for_status()

volumes:
  ledger:
  broker:
  home:
  catalogue:
  copies:
  found:
