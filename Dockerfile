# The router, and the C library that it needs. There is no shell: `kubectl exec … -- nodeway status` works without one.

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# The eBPF object is committed, so stable Rust builds it all.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    CARGO_PROFILE_RELEASE_STRIP=symbols cargo build --release --locked --package nodeway \
    && cp target/release/nodeway /nodeway

FROM gcr.io/distroless/cc-debian12
LABEL org.opencontainers.image.title="Nodeway" \
      org.opencontainers.image.description="A node-local L7 router for Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /nodeway /usr/local/bin/nodeway
COPY LICENSE /usr/share/doc/nodeway/
ENTRYPOINT ["nodeway"]
CMD ["--help"]
