# Each machine runs one of the two services. Other commands run in the same container:
#   docker compose run --rm coordinator fedeeg-server init /federation --address eeg.example.org:8443
#   docker compose up -d coordinator
name: fedeeg

x-common: &common
  image: fedeeg
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  coordinator:
    <<: *common
    profiles: [coordinator]
    command: [fedeeg-server, start, /federation, /studies/attention-insight.toml]
    restart: on-failure:10
    # The live page listens on loopback, which only the host's own network can reach.
    network_mode: host
    volumes:
      - federation:/federation
      - ./studies:/studies:ro

  site:
    <<: *common
    profiles: [site]
    command: [fedeeg-site, start, /recordings]
    restart: unless-stopped
    volumes:
      - ${RECORDINGS:-/srv/eeg}:/recordings
      - cache:/cache

volumes:
  federation:
  cache:
