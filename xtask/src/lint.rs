//! `cargo xtask lint`: formatting and lints, for all Rust, Go, Python, JavaScript, shell and workflows in the workspace.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::cluster::programs;
use crate::tools::{self, Tool};
use crate::workspace::{self, cargo};

const ACTIONLINT: &str = "github.com/rhysd/actionlint/cmd/actionlint@v1.7.12";

pub fn run() -> Result<()> {
    tools::install(&[Tool { program: "shellcheck", package: "shellcheck" }])?;
    tools::install_component("fmt", "rustfmt")?;
    tools::install_component("clippy", "clippy")?;

    workspace::run(cargo().args(["fmt", "--all", "--check"]))?;
    let mut scripts = Vec::new();
    find_scripts(workspace::root(), &mut scripts)?;
    workspace::run(Command::new("shellcheck").args(scripts))?;
    crate::conformance::lint()?;
    crate::peers::lint()?;
    workspace::run(cargo().args(["clippy", "--workspace", "--all-targets", "--locked", "--", "--deny", "warnings"]))?;
    rustdoc()?;
    workflows()?;
    fuzz_targets()?;
    crate::ebpf::clippy()
}

/// Private items are included, since nearly all are.
fn rustdoc() -> Result<()> {
    let mut doc = cargo();
    doc.env("RUSTDOCFLAGS", "--deny warnings");
    // `--examples` selects the features of dev-dependencies, so the dependencies that clippy checked are reused.
    let args =
        ["doc", "--quiet", "--locked", "--workspace", "--no-deps", "--document-private-items", "--lib", "--examples"];
    workspace::run(doc.args(args))
}

fn workflows() -> Result<()> {
    let mut go = programs::go()?;
    workspace::run(go.current_dir(workspace::root()).args(["run", "-trimpath", ACTIONLINT]))
}

/// They are a workspace of their own, which borrows this one's versions and what it has checked already.
fn fuzz_targets() -> Result<()> {
    let (root, manifest) = (workspace::root(), ["--manifest-path", "fuzz/Cargo.toml"]);
    workspace::run(cargo().args(["fmt", "--check"]).args(manifest))?;
    fs::copy(root.join("Cargo.lock"), root.join("fuzz/Cargo.lock"))?;
    let mut clippy = cargo();
    // Nothing is linked, so libFuzzer need not be built.
    clippy.env("CUSTOM_LIBFUZZER_PATH", "/unused/libfuzzer.a").args(["clippy", "--target-dir", "target"]);
    workspace::run(clippy.args(manifest).args(["--", "--deny", "warnings"]))
}

fn find_scripts(dir: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let (path, kind) = (entry.path(), entry.file_type()?);
        if kind.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            find_scripts(&path, found)?;
        } else if kind.is_file() {
            let mut start = Vec::new();
            File::open(&path)?.take(64).read_to_end(&mut start)?;
            if is_shell(&path, &String::from_utf8_lossy(&start)) {
                found.push(path);
            }
        }
    }
    Ok(())
}

fn is_shell(path: &Path, start: &str) -> bool {
    let interpreter = start.lines().next().and_then(|line| line.strip_prefix("#!")).unwrap_or("");
    path.extension().is_some_and(|extension| extension == "sh")
        || interpreter.split([' ', '/']).any(|word| matches!(word, "sh" | "bash" | "dash"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shell_is_known_by_its_extension_or_its_first_line() {
        for (name, start, shell) in [
            ("run", "#!/bin/sh\n", true),
            ("run", "#!/usr/bin/env bash\n", true),
            ("run", "#!/bin/sh -e\n", true),
            ("library.sh", "greet() { :; }\n", true),
            ("run", "#!/usr/bin/env python3\n", false),
            ("lib.rs", "#![no_std]\n", false),
            ("empty", "", false),
        ] {
            assert_eq!(is_shell(Path::new(name), start), shell, "{name}: {start}");
        }
    }
}
