//! `cargo xtask release`: a profile-guided build for this machine's architecture.
//!
//! A profile fits only one version of the source and of the compiler, so each build makes its own: it builds an instrumented
//! router, runs loads through that, and builds again with what it counted.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{bench, peers, privilege, tools, workspace};

pub fn run() -> Result<()> {
    privilege::check()?;
    tools::install(&[tools::RIG.as_slice(), &bench::LOAD_TOOLS].concat())?;
    let profdata = llvm_profdata()?;
    let rig = workspace::build(&["--package", "nodeway-tests"])?;
    peers::build(&rig, &["./load"])?;
    let folder = workspace::root().join("target/pgo");

    let instrumented = build(&folder, &["-Cprofile-generate", "--cfg=nodeway_training"])?;
    let counts = tempfile::tempdir()?;
    // The proxy process writes here, and is not root.
    fs::set_permissions(&counts, Permissions::from_mode(0o1733))?;
    let mut train = privilege::as_root("env", "training the router")?;
    train.arg(format!("NODEWAY_BIN={}", instrumented.display())).arg(workspace::binary(&rig, "bench")?);
    workspace::run(train.arg("--train").arg(counts.path()))?;
    let profile = folder.join("nodeway.profdata");
    workspace::run(Command::new(profdata).args(["merge", "--output"]).arg(&profile).arg(counts.path()))?;

    let optimised = build(&folder, &[&format!("-Cprofile-use={}", profile.display())])?;
    let binary = folder.join("nodeway");
    fs::rename(optimised, &binary)?;
    println!("{}", binary.display());
    Ok(())
}

/// With a `--target`, Cargo keeps the flags from build scripts and macros.
fn build(folder: &Path, flags: &[&str]) -> Result<PathBuf> {
    let mut cargo = workspace::cargo();
    cargo.args(["build", "--locked", "--release", "--package", "nodeway", "--target", "host-tuple", "--target-dir"]);
    cargo.arg(folder).env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(workspace::binary(&workspace::executables_of(&mut cargo)?, "nodeway")?.to_owned())
}

/// The one of the compiler's own LLVM, since a profile's format changes between versions.
fn llvm_profdata() -> Result<PathBuf> {
    let output = workspace::tool("rustc").args(["--print", "target-libdir"]).output().context("cannot run rustc")?;
    ensure!(output.status.success(), "rustc does not say where its libraries are");
    let program = Path::new(String::from_utf8(output.stdout)?.trim()).with_file_name("bin/llvm-profdata");
    if !program.exists() {
        workspace::run(workspace::tool("rustup").args(["component", "add", "llvm-tools"]))
            .with_context(|| format!("this needs {}", program.display()))?;
    }
    Ok(program)
}
