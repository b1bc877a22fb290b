# One container, for this machine only: docker compose -f docker/compose.yaml up --build
name: streamfe

services:
  streamfe:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    ports:
      - "127.0.0.1:8000:8000"
    environment:
      # Before publishing the port more widely, set a token and remove the two lines after it.
      STREAMFE_TOKEN: ${STREAMFE_TOKEN:-}
      STREAMFE_NO_AUTH: "1"
      STREAMFE_ALLOW_HOST: localhost
    read_only: true
    tmpfs: ["/tmp:size=256m"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s # longer than the server drains
    restart: unless-stopped
