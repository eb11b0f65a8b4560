# Relaysonde with PostgreSQL and Tor:
#   POSTGRES_PASSWORD=$(openssl rand -hex 16) docker compose -f deploy/compose.yaml up -d
# Keep that password, for example in deploy/.env.
name: relaysonde

services:
  relaysonde:
    build: ..
    restart: unless-stopped
    environment:
      DATABASE_URL: postgres://relaysonde:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres/relaysonde
      RELAYSONDE_CONFIG: /etc/relaysonde.yaml
    configs:
      - { source: relaysonde, target: /etc/relaysonde.yaml }
    ports: ["127.0.0.1:7760:7760"]
    volumes: ["bot:/data"] # the key
    ulimits: { nofile: 65536 }
    depends_on:
      postgres: { condition: service_healthy }
      tor: { condition: service_started }

  postgres:
    image: postgres:18
    restart: unless-stopped
    command: ["postgres", "-c", "shared_buffers=1GB", "-c", "max_wal_size=2GB"]
    shm_size: 256mb
    environment:
      POSTGRES_USER: relaysonde
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "relaysonde"]
      interval: 5s

  tor:
    build:
      dockerfile_inline: |
        FROM debian:bookworm-slim
        RUN apt-get update && apt-get install -y --no-install-recommends tor && rm -rf /var/lib/apt/lists/*
        USER debian-tor
        CMD ["tor", "--SocksPort", "0.0.0.0:9050"]
    restart: unless-stopped

configs:
  relaysonde:
    content: |
      data_dir: /data
      http: { host: 0.0.0.0 }
      network:
        tor: { enabled: true, host: tor }

volumes:
  bot:
  postgres:
