//! Finds a Go that can build the workspace's modules, and installs one if the machine has none.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::tools::{self, Tool};
use crate::workspace;

/// From this minor version on, Go itself fetches the release that a `go.mod` names.
const SWITCHES_TOOLCHAINS: u32 = 21;

/// The `go` program. `downloads` is a folder for a newer toolchain, if one is needed.
pub fn program(downloads: &Path) -> Result<PathBuf> {
    tools::install(&[Tool { program: "go", package: "golang-go" }])?;
    let env = Command::new("go").args(["env", "GOVERSION", "GOHOSTARCH"]).current_dir(downloads).output();
    let env = String::from_utf8(env.context("cannot run `go env`")?.stdout)?;
    match env.split_once('\n') {
        Some((version, arch)) if minor(version).is_some_and(|minor| minor < SWITCHES_TOOLCHAINS) => {
            download(downloads, arch.trim()).context("cannot fetch a newer Go: see https://go.dev/doc/install")
        }
        _ => Ok("go".into()),
    }
}

fn minor(version: &str) -> Option<u32> {
    version.strip_prefix("go1.")?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// Fetches the toolchain as a module, as a newer Go would. Go checks it against its checksum database.
fn download(downloads: &Path, arch: &str) -> Result<PathBuf> {
    let manifest = fs::read_to_string(workspace::root().join("xtask/tools/go.mod"))?;
    let version = manifest.lines().find_map(|line| line.strip_prefix("go ")).context("go.mod names no version")?;
    let mut go = Command::new("go");
    go.args(["mod", "download", "-json", "-modcacherw"]).current_dir(downloads).env("GOMODCACHE", downloads);
    let output = go.arg(format!("golang.org/toolchain@v0.0.1-go{version}.linux-{arch}")).output()?;
    let module: Value = serde_json::from_slice(&output.stdout)?;
    let root = Path::new(module["Dir"].as_str().with_context(|| module["Error"].to_string())?);
    // A module's files have no execute permission.
    workspace::run(Command::new("chmod").args(["-R", "+x", "bin", "pkg/tool"]).current_dir(root))?;
    Ok(root.join("bin/go"))
}

#[test]
fn the_minor_version_is_read_from_releases_and_candidates() {
    let versions = ["go1.19.8", "go1.20", "go1.27rc1", "devel go1.28-abc", ""];
    assert_eq!(versions.map(minor), [Some(19), Some(20), Some(27), None, None]);
}
