#!/bin/bash
# Makes an image in which Cargo builds the workspace without a network.
# usage: rust-image.sh NAME LABEL SYSTEM RUST_SYSROOT VENDORED_CRATES
set -euo pipefail
name=$1 label=$2 system=$3 sysroot=$4 crates=$5
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cp --archive "$system" "$work/root"
cd "$work/root/usr/local"
mkdir cargo lib/rustlib
cp --archive "$sysroot"/bin/{cargo,rustc} bin
cp --archive "$sysroot"/lib/lib{LLVM,rustc_driver}* lib
cp --archive "$sysroot/lib/rustlib/$(uname -m)-unknown-linux-gnu" lib/rustlib
cat >cargo/config.toml <<END
source.crates-io.replace-with = "vendored"
source.vendored.directory = "/${crates##*/}"
END
install /dev/stdin bin/rustup <<'END'
#!/bin/sh
[ "$1 $2" = "target add" ] && [ -d "/usr/local/lib/rustlib/$3" ] || { echo "there is no rustup for: $*" >&2; exit 1; }
END

# The files' times are fixed, so that what was compiled in an earlier image is still fresh in this one.
tar --create --mtime=@1 --directory "$work/root" . --directory "${crates%/*}" "${crates##*/}" |
    docker import --change "LABEL $label" --change 'ENV PATH=/usr/local/bin:/usr/bin CARGO_HOME=/usr/local/cargo' - "$name"
