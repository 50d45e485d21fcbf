//! Unpacks packages of any Debian suite and architecture into the cache. Nothing is installed on this machine.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::cluster::{output, programs};
use crate::{privilege, tools, workspace};

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
const MIRROR: &str = "http://deb.debian.org/debian";

/// The folder that holds the files of `packages` and of all that they depend on.
pub fn unpack(suite: &str, arch: &str, packages: &[&str]) -> Result<PathBuf> {
    bootstrap("extract", &packages.join("+"), suite, arch, packages)
}

/// The root of a system in which `packages` and the essential ones are installed, so that their scripts have run.
pub fn system(suite: &str, arch: &str, packages: &[&str]) -> Result<PathBuf> {
    bootstrap("essential", &format!("essential+{}", packages.join("+")), suite, arch, packages)
}

fn bootstrap(variant: &str, name: &str, suite: &str, arch: &str, packages: &[&str]) -> Result<PathBuf> {
    let folder = programs::cache("debian")?.join(format!("{suite}-{arch}-{name}"));
    if folder.exists() {
        return Ok(folder);
    }
    if !tools::exists("mmdebstrap") || !fs::exists(KEYRING)? {
        tools::apt_install(&["mmdebstrap", "debian-archive-keyring"])?;
    }
    // It is renamed when it is whole, so that an interrupted run is not taken for one.
    let partial = folder.with_added_extension("partial");
    let as_root = |program| privilege::as_root(program, "unpacking Debian's packages");
    workspace::run(as_root("rm")?.args(["-rf", "--one-file-system"]).arg(&partial))?;
    let mut unpack: Command = as_root("mmdebstrap")?;
    unpack.args(["--quiet", "--variant", variant, "--skip=check/qemu", "--architectures", arch, "--keyring", KEYRING]);
    // mmdebstrap ignores this machine's settings, and one whose mirror is a snapshot needs this one.
    let setting = output(Command::new("apt-config").args(["dump", "Acquire::Check-Valid-Until"]))?;
    unpack.args(setting.lines().flat_map(|line| ["--aptopt", line]));
    workspace::run(unpack.args(["--include", &packages.join(","), suite]).arg(&partial).arg(MIRROR))?;
    fs::rename(partial, &folder)?;
    Ok(folder)
}
