# Replicas behind nginx, which share named streams through Redis:
#   STREAMFE_TOKEN=... docker compose -f docker/compose.replicas.yaml up --build
name: streamfe-replicas

x-locked-down: &locked-down
  read_only: true
  tmpfs: ["/tmp:size=256m"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  streamfe:
    <<: *locked-down
    build:
      context: ..
      dockerfile: docker/Dockerfile
    deploy:
      replicas: 2
    environment:
      STREAMFE_TOKEN: ${STREAMFE_TOKEN:?set it to the token that clients must send}
      STREAMFE_REDIS: redis://redis:6379
      FORWARDED_ALLOW_IPS: "*" # only nginx reaches a replica, so the address that it gives is true
    stop_grace_period: 30s # longer than the server drains
    depends_on: [redis]

  nginx:
    <<: *locked-down
    image: nginx:1.28-alpine
    user: nginx
    ports:
      - "${STREAMFE_PUBLISH:-127.0.0.1:8000}:8080"
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
    depends_on: [streamfe]

  redis:
    <<: *locked-down
    image: redis:7-alpine
    user: redis
    # It holds only the last seconds of each published stream, which are not worth a disk.
    command: [redis-server, --save, "", --appendonly, "no"]
