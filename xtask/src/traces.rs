//! `cargo xtask traces`: builds the OpenTelemetry Collector's receiver, and runs `tests/src/bin/traces.rs`.

use anyhow::Result;

use crate::cluster::programs;
use crate::{peers, privilege, tools, workspace};

pub fn run() -> Result<()> {
    privilege::check()?;
    tools::install(&tools::RIG)?;
    // `--all-targets` selects the same features as `cargo xtask test`, so its build is reused.
    let built = workspace::build(&["--workspace", "--all-targets"])?;
    peers::build(&built, &["./traced"])?;
    // It is a module of its own, since it needs newer libraries than the other peers.
    let mut go = programs::go()?;
    go.current_dir(workspace::root().join("tests/collector")).args(["build", "-trimpath", "-buildvcs=false", "-o"]);
    workspace::run(go.arg(workspace::binary(&built, "rig-helper")?.with_file_name("peers/")))?;
    workspace::run(&mut privilege::as_root(workspace::binary(&built, "traces")?, "tracing through pods")?)
}
