//! A Kubernetes cluster to test on: kind, a local one, or whichever a kubeconfig names. All look alike from here.

mod choice;
pub mod cli;
pub mod gateway_api;
pub mod image;
pub mod install;
mod kind;
mod local;
mod namespaces;
pub mod node;
pub mod programs;
pub mod tutorial;
pub mod wait;

use std::ffi::{OsStr, OsString};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub use self::choice::Choice;
use self::image::{Image, TempArchive};
use self::kind::{Docker, Kind};
use self::local::Local;
use self::namespaces::Namespaces;
use crate::workspace;

pub struct Cluster {
    /// What `cargo xtask cluster --name` calls it, unless it is a given one.
    pub name: Option<String>,
    pub kubeconfig: PathBuf,
    provider: Provider,
    disposable: bool,
}

enum Provider {
    Local(Local),
    Kind(Kind),
    Given(Given),
}

/// Shell commands for what a kubeconfig alone cannot do.
struct Given {
    load_image: String,
    restart_api_server: Option<String>,
}

impl Cluster {
    /// The namespaces that hold the cluster, if it runs in ours.
    fn namespaces(&self) -> Option<&Namespaces> {
        match &self.provider {
            Provider::Local(local) => Some(&local.namespaces),
            Provider::Kind(Kind { docker: Docker::Offline(engine), .. }) => Some(&engine.namespaces),
            Provider::Kind(_) | Provider::Given(_) => None,
        }
    }

    /// Whether it has no route out, and so only the images that are loaded.
    fn is_offline(&self) -> bool {
        self.namespaces().is_some()
    }

    /// Gives a cluster without a registry its DNS.
    fn start_dns(&self) -> Result<()> {
        let coredns = programs::build(&["coredns"])?.join("coredns");
        self.load(
            &Image::new(&["nodeway.test/coredns:1"], &["/bin/coredns"]).program(coredns, "/bin/coredns").pack()?,
        )?;
        self.apply(include_str!("dns.yaml"))?;
        self.await_rollout("kube-system", "deployment/dns")
    }

    /// A command that runs where the cluster can be reached, with `KUBECONFIG` set.
    ///
    /// It may run through sudo, so give it settings as arguments of the program `env`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new("env");
        if let Some(namespaces) = self.namespaces() {
            command = namespaces.enter(&["--net"])?;
            // A proxy of the machine's cannot be reached from there, and all local clusters have one address.
            command.args(["env", "NO_PROXY=*", "no_proxy=*"]);
            command.arg(setting("KUBECACHEDIR", namespaces.dir.join("kubectl-cache")));
        }
        command.arg(setting("KUBECONFIG", &self.kubeconfig)).arg(program);
        Ok(command)
    }

    /// [`Cluster::command`] for one of the [`programs`], which has been built.
    pub fn tool(&self, name: &str) -> Result<Command> {
        self.command(programs::cache("bin")?.join(name))
    }

    /// Runs kubectl, and returns what it printed.
    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        output(self.tool("kubectl")?.args(args))
    }

    /// Runs kubectl with this standard input.
    pub fn kubectl_with(&self, args: &[&str], input: &str) -> Result<String> {
        let mut file = tempfile::tempfile()?;
        file.write_all(input.as_bytes())?;
        file.rewind()?;
        output(self.tool("kubectl")?.args(args).stdin(file))
    }

    /// Runs kubectl until it succeeds.
    pub fn eventually(&self, args: &[&str]) -> Result<String> {
        wait::until("kubectl to succeed", wait::PATIENCE, || self.kubectl(args))
    }

    pub fn apply(&self, manifests: &str) -> Result<()> {
        self.kubectl_with(&["apply", "--filename=-"], manifests).map(drop)
    }

    pub fn await_rollout(&self, namespace: &str, workload: &str) -> Result<()> {
        self.eventually(&["--namespace", namespace, "rollout", "status", "--timeout=60s", workload]).map(drop)
    }

    /// Puts an image on every node.
    pub fn load(&self, archive: &TempArchive) -> Result<()> {
        self.load_file(archive.path())
    }

    fn load_file(&self, archive: &Path) -> Result<()> {
        match &self.provider {
            Provider::Local(local) => local.load(archive),
            Provider::Kind(kind) => kind.load(archive),
            Provider::Given(given) => workspace::run(shell(&given.load_image).arg(archive)),
        }
    }

    /// Takes the API server away. It comes back by itself.
    pub fn restart_api_server(&self) -> Result<()> {
        match &self.provider {
            Provider::Local(local) => local.signal_api_server("KILL"),
            Provider::Kind(kind) => kind.signal_api_server("KILL"),
            Provider::Given(given) => workspace::run(&mut shell(
                given.restart_api_server.as_ref().context("this needs --restart-api-server")?,
            )),
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let removed = match &self.provider {
            Provider::Local(local) if self.disposable => local.namespaces.remove(),
            Provider::Kind(kind) if self.disposable => kind.remove(),
            _ => Ok(()),
        };
        if let Err(error) = removed {
            eprintln!("cannot remove the cluster: {error:#}");
        }
    }
}

fn setting(name: &str, value: impl AsRef<OsStr>) -> OsString {
    [name.as_ref(), "=".as_ref(), value.as_ref()].into_iter().collect()
}

fn shell(script: &str) -> Command {
    let mut sh = Command::new("sh");
    sh.args(["-c", script, "sh"]);
    sh
}

/// Runs a command that must succeed, and returns its standard output. An error holds all that it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run `{}`", workspace::line(command)))?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "`{}` failed:\n{}", workspace::line(command), format!("{stdout}{stderr}").trim());
    Ok(stdout.trim().to_owned())
}
