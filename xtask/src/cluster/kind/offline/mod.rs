//! Debian's Docker engine, in namespaces and cgroups of its own, with no route out.
//!
//! It is unpacked into the cache and not installed. Its images and its build cache stay there between runs.

mod stand_ins;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::json;

use crate::cluster::image::ARCH;
use crate::cluster::namespaces::{Lifetime, Namespaces};
use crate::cluster::{output, programs, setting, wait};
use crate::{debian, privilege, tools};

/// The suite of kind's own node image, and of the Dockerfile's.
const SUITE: &str = "trixie";
/// One system is both the engine's root and the start of the node image.
const PACKAGES: [&str; 11] = [
    "containernetworking-plugins",
    "curl",
    "dbus",
    "docker-buildx",
    "docker-cli",
    "docker.io",
    "iproute2",
    "ipset",
    "jq",
    "procps",
    "systemd-sysv",
];
const FILES: [(&str, &str); 2] = [("engine.sh", include_str!("engine.sh")), ("dockerd.sh", include_str!("dockerd.sh"))];

pub struct Engine {
    pub namespaces: Namespaces,
}

fn system() -> Result<PathBuf> {
    debian::system(SUITE, ARCH, &PACKAGES)
}

impl Engine {
    /// There is one for each user. It need not be running.
    pub fn find() -> Result<Engine> {
        let dir = programs::cache("docker")?.join("engine");
        Ok(Engine { namespaces: Namespaces::at(dir, "the offline Docker engine".into()) })
    }

    /// Starts it, unless it runs for a cluster that `cluster up` made.
    pub fn start(&mut self, lifetime: Lifetime) -> Result<()> {
        if self.namespaces.is_lasting() {
            return Ok(());
        }
        privilege::check()?;
        tools::install(&tools::RIG)?;
        eprintln!("Starting a Docker engine with no route out. The first start downloads Debian's packages");
        let system = system()?;
        self.namespaces.prepare(lifetime, &FILES, &[system.join("usr/bin/docker")])?;
        let dir = &self.namespaces.dir;
        symlink(&system, dir.join("system"))?;
        symlink(programs::cache("docker/data")?, dir.join("data"))?;
        fs::create_dir(dir.join("client"))?;
        let client = json!({"cliPluginsExtraDirs": [system.join("usr/libexec/docker/cli-plugins")]});
        fs::write(dir.join("client/config.json"), client.to_string())?;

        self.namespaces.boot("nodeway-docker", "engine.sh", &["engine"])?;
        let left = wait::until("Docker to start", wait::PATIENCE, || self.containers())
            .with_context(|| format!("its logs are in {}", self.namespaces.logs().display()))?;
        // They are the nodes of a task that was killed.
        for container in left.lines() {
            self.docker(&["rm", "--force", "--volumes", container])?;
        }
        Ok(())
    }

    pub fn stop_if_empty(&self) -> Result<()> {
        if self.containers()?.is_empty() {
            self.docker(&["image", "prune", "--force"])?;
            self.namespaces.remove()?;
        }
        Ok(())
    }

    fn containers(&self) -> Result<String> {
        self.docker(&["ps", "--all", "--quiet"])
    }

    fn docker(&self, args: &[&str]) -> Result<String> {
        output(self.command("docker")?.args(args))
    }

    /// A command in the engine's network. It gets none of the user's settings for Docker, kind or a proxy.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let dir = &self.namespaces.dir;
        let mut command = self.namespaces.enter(&["--net"])?;
        command.args(["env", "--ignore-environment"]);
        command.arg(format!("PATH={}:/usr/sbin:/usr/bin:/sbin:/bin", self.namespaces.bin().display()));
        command.arg(format!("DOCKER_HOST=unix://{}/socket/docker", dir.display()));
        command.arg(setting("DOCKER_CONFIG", dir.join("client"))).arg(setting("HOME", dir)).arg(program);
        Ok(command)
    }
}
