# For a NAS or another computer that is always on. docs/nas.md says how to run it.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# The certificates are for alerts that go to an https address.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 1000 -g 1000 -m 700 /data
COPY --from=build /source/target/release/p2pbackup /usr/local/bin/
ENV P2PBACKUP_HOME=/data
USER 1000:1000
VOLUME /data
ENTRYPOINT ["p2pbackup"]
CMD ["daemon"]
