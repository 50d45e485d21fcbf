# .ci/run, and beside it the checks that are too long for that.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/setup
      - run: .ci/run

  longer:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        task:
          - e2e --kind
          - e2e --local --dual-stack --proxy-mode iptables --skip network_policy
          - flagger
          - cert-manager
          - upgrade --local
          - conformance
          - traces
          - kernels
          - deny
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade test builds the last release.
          fetch-depth: 0
      - uses: ./.github/actions/setup
        with:
          key: ${{ strategy.job-index }}
      - run: cargo xtask ${{ matrix.task }}
