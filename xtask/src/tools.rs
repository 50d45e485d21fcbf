//! Installs the programs that a task needs and the machine lacks.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::{privilege, workspace};

/// A program, and the Debian package that has it.
#[derive(Clone, Copy)]
pub struct Tool {
    pub program: &'static str,
    pub package: &'static str,
}

/// What a rig runs, and curl.
pub const RIG: [Tool; 3] = [
    Tool { program: "ip", package: "iproute2" },
    Tool { program: "nsenter", package: "util-linux" },
    Tool { program: "curl", package: "curl" },
];

/// Debian starts these as services when it installs them, and at every boot. The tasks need only the programs.
const DAEMONS: [&str; 3] = ["nginx", "haproxy", "redis-server"];

/// A package manager, with the arguments that install without a question.
type Manager = (&'static str, &'static [&'static str]);

const APT: Manager = ("apt-get", &["install", "--yes", "--no-install-recommends"]);
const MANAGERS: [Manager; 5] = [
    APT,
    ("dnf", &["install", "--assumeyes"]),
    ("pacman", &["--sync", "--needed", "--noconfirm"]),
    ("zypper", &["--non-interactive", "install"]),
    ("apk", &["add"]),
];

/// Whether root would find the program; a user's PATH often leaves out `sbin`.
pub fn exists(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut dirs = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    dirs.any(|dir| dir.join(program).is_file())
}

pub fn install(tools: &[Tool]) -> Result<()> {
    let missing: Vec<_> = tools.iter().filter(|tool| !exists(tool.program)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let programs = missing.iter().map(|tool| tool.program).collect::<Vec<_>>().join(", ");
    let Some(manager) = MANAGERS.into_iter().find(|(manager, _)| exists(manager)) else {
        bail!("this needs {programs}: install what is missing, and try again");
    };
    let packages: Vec<_> = missing.iter().map(|tool| package_name(manager.0, tool.package)).collect();
    install_with(manager, &packages, &programs)?;
    let started = missing.iter().filter(|tool| manager == APT && DAEMONS.contains(&tool.program));
    started.map(|tool| tool.program).try_for_each(disable_service)
}

fn disable_service(name: &str) -> Result<()> {
    let purpose = format!("stopping the {name} service that its package started");
    workspace::run(privilege::as_root("update-rc.d", &purpose)?.args([name, "disable"]).stdout(std::io::stderr()))?;
    workspace::run(privilege::as_root("invoke-rc.d", &purpose)?.args([name, "stop"]).stdout(std::io::stderr()))
}

/// For packages that only Debian and its kin have.
pub fn apt_install(packages: &[&str]) -> Result<()> {
    let names = packages.join(", ");
    ensure!(exists(APT.0), "there is no apt-get to install {names}");
    install_with(APT, packages, &names)
}

fn install_with((manager, args): Manager, packages: &[&str], what: &str) -> Result<()> {
    eprintln!("Installing {what} with {manager}");
    let as_root = || -> Result<Command> {
        let mut command = privilege::as_root("env", &format!("installing {what}"))?;
        // Standard output is for the task's own result, which may be going into a file.
        command.stdout(std::io::stderr());
        Ok(command)
    };
    if manager == "apt-get" {
        // A fresh machine has no package lists. One source that fails is no reason not to try the others.
        as_root()?.args(["apt-get", "update", "--quiet"]).status()?;
    }
    workspace::run(as_root()?.args(["DEBIAN_FRONTEND=noninteractive", manager]).args(args).args(packages))
        .with_context(|| format!("cannot install {what}"))
}

fn package_name(manager: &str, debian: &'static str) -> &'static str {
    match (manager, debian) {
        ("dnf", "iproute2") => "iproute",
        ("dnf", "golang-go") => "golang",
        ("pacman" | "zypper" | "apk", "golang-go") => "go",
        ("dnf" | "zypper", "shellcheck") => "ShellCheck",
        ("dnf" | "pacman" | "zypper" | "apk", "nginx-light") => "nginx",
        ("dnf" | "pacman" | "zypper" | "apk", "uwsgi-core") => "uwsgi",
        ("dnf" | "pacman" | "zypper" | "apk", "redis-server") => "redis",
        _ => debian,
    }
}

/// Makes sure that `cargo SUBCOMMAND` works, by adding the rustup component that has it.
pub fn install_component(subcommand: &str, component: &str) -> Result<()> {
    let mut probe = workspace::cargo();
    if probe.args([subcommand, "--version"]).stdout(Stdio::null()).stderr(Stdio::null()).status()?.success() {
        return Ok(());
    }
    workspace::run(Command::new("rustup").args(["component", "add", component]))
        .with_context(|| format!("this needs {component}: install it for your Rust toolchain"))
}
