//! `cargo xtask interop`: builds h2spec and grpc-go's interop programs, and runs `tests/src/bin/interop.rs`.

use anyhow::Result;

use crate::{peers, privilege, tools, workspace};

pub fn run() -> Result<()> {
    privilege::check()?;
    tools::install(&tools::RIG)?;
    // `--all-targets` selects the same features as `cargo xtask test`, so its build is reused.
    let built = workspace::build(&["--workspace", "--all-targets"])?;
    // To Go, `tool` means every tool that go.mod lists.
    peers::build(&built, &["tool"])?;
    workspace::run(&mut privilege::as_root(workspace::binary(&built, "interop")?, "running the suites")?)
}
