# For a tag vX.Y.Z: the image and binaries for amd64 and arm64, the chart, and a Krew manifest for the kubectl plugin.
# The binaries are profile-guided, and the image holds them. All are signed without a stored key.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the version of the packages, the chart and the changelog
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" deploy/chart/Chart.yaml
          grep -Fx "## $version" CHANGELOG.md
      - uses: ./.github/actions/setup
      - run: .ci/run

  binary:
    needs: check
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    # Each architecture trains on its own processor.
    runs-on: ${{ matrix.runner }}
    # Its C library is older than the runners', so the binaries run on more systems. Training loads eBPF.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    timeout-minutes: 90
    env:
      ARCH: ${{ matrix.arch }}
      CARGO_PROFILE_RELEASE_STRIP: symbols
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: xtask/tools/go.mod
          cache: false
      - run: cargo xtask release
      - run: NODEWAY_BIN="$PWD/target/pgo/nodeway" cargo xtask test differential
      - name: It needs no newer C library than RHEL 9 has
        run: |
          newest=$(objdump --dynamic-syms target/pgo/nodeway | grep -o 'GLIBC_2\.[0-9]*' | cut -d. -f2 | sort -n | tail -n 1)
          test "$newest" -le 34
      - run: tar --create --gzip --file "nodeway-$GITHUB_REF_NAME-linux-$ARCH.tar.gz" LICENSE -C target/pgo nodeway
      - uses: actions/upload-artifact@v4
        with:
          name: binary-${{ matrix.arch }}
          path: nodeway-*.tar.gz

  publish:
    needs: binary
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    permissions:
      contents: write
      packages: write
      id-token: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          pattern: binary-*
          path: ${{ runner.temp }}/dist
          merge-multiple: true
      - uses: docker/setup-buildx-action@v3
      - uses: azure/setup-helm@v4
      - uses: sigstore/cosign-installer@v3
      - name: Names
        run: |
          {
            echo "VERSION=${GITHUB_REF_NAME#v}"
            echo "IMAGE=ghcr.io/${GITHUB_REPOSITORY,,}"
            echo "DIST=$RUNNER_TEMP/dist"
          } >>"$GITHUB_ENV"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
      - name: Image
        run: |
          for arch in amd64 arm64; do
            mkdir -p "$RUNNER_TEMP/binary/$arch"
            tar --extract --file "$DIST/nodeway-$GITHUB_REF_NAME-linux-$arch.tar.gz" -C "$RUNNER_TEMP/binary/$arch" nodeway
          done
          docker buildx build --platform linux/amd64,linux/arm64 --sbom=true --push --tag "$IMAGE:$VERSION" \
            --build-context binary="$RUNNER_TEMP/binary" --metadata-file "$RUNNER_TEMP/image.json" .
          cosign sign --yes --recursive "$IMAGE@$(jq -r '."containerimage.digest"' "$RUNNER_TEMP/image.json")"
      - name: Chart and manifest, which name that image
        run: |
          sed -i "s|^  repository: nodeway$|  repository: $IMAGE|" deploy/chart/values.yaml
          sed "s|\"nodeway:|\"$IMAGE:|" deploy/nodeway.yaml >"$DIST/nodeway.yaml"
          helm package deploy/chart --destination "$DIST"
          digest=$(helm push "$DIST/nodeway-$VERSION.tgz" "oci://$IMAGE/charts" 2>&1 | sed -n 's/^Digest: //p')
          cosign sign --yes "$IMAGE/charts/nodeway@$digest"
      - name: Krew manifest
        run: xtask/krew-manifest "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" "$GITHUB_REF_NAME" "$DIST" >"$DIST/nodeway-krew.yaml"
      - name: Release
        run: |
          (cd "$DIST" && sha256sum nodeway* >SHA256SUMS && cosign sign-blob --yes --bundle SHA256SUMS.bundle SHA256SUMS)
          awk -v title="## $VERSION" '/^## / { within = $0 == title; next } within' CHANGELOG.md >"$RUNNER_TEMP/notes"
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file "$RUNNER_TEMP/notes" "$DIST"/*
