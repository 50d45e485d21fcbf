# The router, and the C library that it needs. There is no shell: `kubectl exec … -- nodeway status` works without one.
# It needs BuildKit: docker buildx build --platform linux/amd64,linux/arm64 .

# The compiler runs natively and cross-compiles, because emulating it is slow.
FROM --platform=$BUILDPLATFORM docker.io/library/rust:1.95-trixie AS build
ARG TARGETARCH
WORKDIR /src
COPY xtask/cross-build /usr/local/bin/
RUN cross-build install "$TARGETARCH"
COPY . .
# The eBPF object is committed, so stable Rust builds it all. Platforms build at once, so each has caches of its own.
# Cargo goes by the files' times, and a changed file of another checkout can be older than the cached build.
RUN --mount=type=cache,id=nodeway-registry-$TARGETARCH,target=/usr/local/cargo/registry \
    --mount=type=cache,id=nodeway-target-$TARGETARCH,target=/src/target \
    find router router-ebpf -type f -exec sha256sum {} + | sort >/sums \
    && if ! cmp -s /sums target/sums; then rm -f target/sums && touch router*/src/*.rs; fi \
    && CARGO_PROFILE_RELEASE_STRIP=symbols cross-build build "$TARGETARCH" --release --package nodeway \
    && cp /sums target/ && cp target/*-linux-gnu/release/nodeway /nodeway

# `--build-context binary=FOLDER` replaces this stage with FOLDER/amd64/nodeway and so on. Nothing is compiled then.
FROM scratch AS binary
ARG TARGETARCH
COPY --from=build /nodeway /$TARGETARCH/nodeway

FROM gcr.io/distroless/cc-debian13
ARG TARGETARCH
LABEL org.opencontainers.image.title="Nodeway" \
      org.opencontainers.image.description="A node-local L7 router for Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binary --chmod=755 /$TARGETARCH/nodeway /usr/local/bin/nodeway
COPY LICENSE /usr/share/doc/nodeway/
ENTRYPOINT ["nodeway"]
CMD ["--help"]
