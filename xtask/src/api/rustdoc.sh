#!/bin/sh
# Runs rustdoc with its unstable JSON output on a stable toolchain.
# Setting RUSTC_BOOTSTRAP for Cargo itself would rebuild every dependency whose build script watches it.
RUSTC_BOOTSTRAP=1 exec rustdoc -Z unstable-options --output-format json --document-hidden-items --cap-lints allow "$@"
