//! Root, for the steps that need it. Builds stay with the user, so that root owns nothing in `target/`.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Result, bail, ensure};
use nix::unistd::geteuid;

use crate::tools;

/// The settings of the rig and the test harness, which sudo would drop.
const PASSED_ON: [&str; 5] = ["NODEWAY_BIN", "NODEWAY_SEEDS", "RUST_BACKTRACE", "RUST_TEST_THREADS", "TMPDIR"];

/// Fails, before any long build, if this machine will not let a rig be made.
pub fn check() -> Result<()> {
    match nodeway_tests::missing_privileges() {
        Some(missing) if geteuid().is_root() => bail!("{missing}"),
        _ => as_root("true", "making network namespaces and loading eBPF").map(drop),
    }
}

/// A command that runs as root: through sudo, unless this process is root already.
pub fn as_root(program: impl AsRef<OsStr>, purpose: &str) -> Result<Command> {
    if geteuid().is_root() {
        return Ok(Command::new(program));
    }
    ensure!(tools::exists("sudo"), "{purpose} needs root, and there is no sudo: run this command as root");
    let prompt = format!("{purpose} needs root. Password for %p: ");
    let allowed = Command::new("sudo").args(["--prompt", &prompt, "true"]).status()?.success();
    ensure!(allowed, "{purpose} needs root, and sudo refused: run this command as root");

    let mut sudo = Command::new("sudo");
    let settings = PASSED_ON.iter().filter_map(|name| Some(format!("{name}={}", std::env::var(name).ok()?)));
    sudo.arg("env").args(settings).arg(program);
    Ok(sudo)
}
