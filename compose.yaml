# A trial cluster: three storage hosts with two disks each, and a client. See docs/deploying.md.
name: dfs

x-host: &host
  build: {context: ., dockerfile: Containerfile}
  init: true
  restart: unless-stopped
  stop_grace_period: 1m

services:
  nas1:
    <<: *host
    hostname: nas1
    command: [trial-host, first, nas2:storage, nas3:storage, desk:host]
    volumes: [nas1:/srv, tokens:/tokens]
  nas2:
    <<: *host
    hostname: nas2
    command: [trial-host, storage]
    volumes: [nas2:/srv, tokens:/tokens]
  nas3:
    <<: *host
    hostname: nas3
    command: [trial-host, storage]
    volumes: [nas3:/srv, tokens:/tokens]
  desk:
    <<: *host
    hostname: desk
    command: [trial-host, client]
    volumes: [desk:/srv, tokens:/tokens]
    # What mounting takes.
    cap_add: [SYS_ADMIN]
    devices: [/dev/fuse]
    security_opt: [apparmor=unconfined]

volumes:
  nas1:
  nas2:
  nas3:
  desk:
  tokens:
