# An image with the dfs package, for the trial cluster in compose.yaml.
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN scripts/package

FROM debian:bookworm-slim
COPY --from=build /src/target/debian/ /tmp/debian/
RUN apt-get update \
    && apt-get install -y --no-install-recommends systemd-standalone-sysusers /tmp/debian/dfs_*.deb \
    && rm -r /tmp/debian /var/lib/apt/lists/*
COPY scripts/trial-host /usr/local/bin/
CMD ["dfs", "--help"]
