//! A two-node kind cluster, in the machine's Docker engine or in one without a route out.

mod config;
mod offline;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

pub use self::config::check_leases;
use self::offline::Engine;
use super::namespaces::Lifetime;
use super::{output, programs, wait};
use crate::workspace;

/// Where each node of an offline cluster has an administrator's kubeconfig.
pub const NODES_KUBECONFIG: &str = "/kind/admin.conf";

/// Empty files in a cluster's folder, which tell later tasks how it was made.
const OFFLINE: &str = "offline";
const LASTING: &str = "lasting";

/// Sends the signal `$1`. Of the API server's containers, only the running one has a task.
const SIGNAL_API_SERVER: &str = r#"
    for id in $(ctr -n k8s.io containers list --quiet 'labels."io.kubernetes.container.name"==kube-apiserver'); do
        ctr -n k8s.io tasks kill --signal "SIG$1" "$id" && exit
    done
    exit 1
"#;

pub enum Docker {
    Machine,
    Offline(Engine),
}

pub fn docker_runs() -> bool {
    let info = Command::new("docker").arg("info").stdout(Stdio::null()).stderr(Stdio::null()).status();
    info.is_ok_and(|status| status.success())
}

impl Docker {
    pub fn start_offline(lifetime: Lifetime) -> Result<Docker> {
        let mut engine = Engine::find()?;
        engine.start(lifetime)?;
        Ok(Docker::Offline(engine))
    }

    /// A command for which `docker` talks to this engine.
    fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        match self {
            Docker::Machine => Ok(Command::new(program)),
            Docker::Offline(engine) => engine.command(program),
        }
    }

    pub fn client(&self, args: &[&str]) -> Result<Command> {
        let mut docker = self.command("docker")?;
        docker.args(args);
        Ok(docker)
    }
}

pub struct Kind {
    name: String,
    pub dir: PathBuf,
    pub docker: Docker,
}

impl Kind {
    fn at(name: &str, docker: Docker) -> Result<Kind> {
        Ok(Kind { name: format!("nodeway-{name}"), dir: programs::cache("kind")?.join(name), docker })
    }

    /// Records a cluster, which [`Kind::create`] then starts.
    pub fn new(name: &str, docker: Docker, lifetime: Lifetime) -> Result<Kind> {
        programs::build(&["kind", "kubectl"])?;
        let kind = Kind::at(name, docker)?;
        fs::create_dir_all(&kind.dir)?;
        if let Docker::Offline(_) = kind.docker {
            File::create(kind.dir.join(OFFLINE))?;
        }
        if lifetime == Lifetime::UntilDown {
            File::create(kind.dir.join(LASTING))?;
        }
        Ok(kind)
    }

    /// The cluster that is recorded under this name, which need not be running.
    pub fn find(name: &str) -> Result<Option<Kind>> {
        let mut kind = Kind::at(name, Docker::Machine)?;
        if kind.dir.join(OFFLINE).exists() {
            kind.docker = Docker::Offline(Engine::find()?);
        }
        Ok(kind.dir.exists().then_some(kind))
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.dir.join("kubeconfig")
    }

    /// The control plane, which takes pods too, and the worker. Their containers have the same names.
    pub fn nodes(&self) -> [String; 2] {
        ["control-plane", "worker"].map(|role| format!("{}-{role}", self.name))
    }

    pub fn is_running(&self) -> bool {
        let inspect = self.docker.client(&["container", "inspect", "--format={{.State.Running}}", &self.nodes()[0]]);
        self.kubeconfig().exists() && inspect.and_then(|mut it| output(&mut it)).is_ok_and(|state| state == "true")
    }

    pub fn is_lasting(&self) -> bool {
        self.dir.join(LASTING).exists()
    }

    /// Starts the nodes, in place of those that an earlier run left. It does not wait until they are ready.
    pub fn create(&self) -> Result<()> {
        self.delete()?;
        let file = self.dir.join("kind.json");
        let config = match &self.docker {
            Docker::Machine => config::online(),
            Docker::Offline(engine) => config::offline(engine.make_node_image()?),
        };
        fs::write(&file, config.to_string())?;
        let mut create = self.kind(&["create", "cluster"])?;
        workspace::run(create.arg("--config").arg(file).arg("--kubeconfig").arg(self.kubeconfig()))?;
        // kind's nodes have no BPF file system. As in the local cluster, one gets it and the other goes without.
        output(self.on_node(&self.nodes()[0], "mount")?.args(["-t", "bpf", "bpf", "/sys/fs/bpf"]))?;
        match self.docker {
            Docker::Machine => Ok(()),
            Docker::Offline(_) => self.connect_pods(),
        }
    }

    /// Stands in for kind's network plugin.
    fn connect_pods(&self) -> Result<()> {
        let [control_plane, worker] = self.nodes();
        let admin = format!("{control_plane}:/etc/kubernetes/admin.conf");
        let copy = self.dir.join("admin.conf");
        output(self.docker.client(&["cp", &admin])?.arg(&copy))?;
        for node in [control_plane, worker] {
            output(self.docker.client(&["cp"])?.arg(&copy).arg(format!("{node}:{NODES_KUBECONFIG}")))?;
            wait::until("each node to have a range for its pods", wait::PATIENCE, || {
                output(self.on_node(&node, "bash")?.args(["/kind/pod-network.sh", NODES_KUBECONFIG]))
            })?;
        }
        Ok(())
    }

    fn delete(&self) -> Result<()> {
        output(self.kind(&["delete", "cluster"])?.arg("--kubeconfig").arg(self.kubeconfig())).map(drop)
    }

    /// Removes the cluster, and stops an offline engine that holds no other.
    pub fn remove(&self) -> Result<()> {
        match &self.docker {
            Docker::Machine if docker_runs() => self.delete()?,
            Docker::Offline(engine) if engine.namespaces.is_running() => {
                self.delete()?;
                engine.stop_if_empty()?;
            }
            // The nodes that an engine keeps while it is stopped are replaced by the next cluster of this name.
            Docker::Machine | Docker::Offline(_) => {}
        }
        Ok(fs::remove_dir_all(&self.dir)?)
    }

    pub fn load(&self, archive: &Path) -> Result<()> {
        output(self.kind(&["load", "image-archive"])?.arg(archive)).map(drop)
    }

    /// Sends the API server a signal. If that ends it, the kubelet starts it again.
    pub fn signal_api_server(&self, signal: &str) -> Result<()> {
        output(self.on_node(&self.nodes()[0], "sh")?.args(["-c", SIGNAL_API_SERVER, "sh", signal])).map(drop)
    }

    /// A command in a node's container.
    pub fn on_node(&self, node: &str, program: &str) -> Result<Command> {
        self.docker.client(&["exec", "--interactive", node, program])
    }

    fn kind(&self, args: &[&str]) -> Result<Command> {
        let mut kind = self.docker.command(programs::cache("bin")?.join("kind"))?;
        kind.args(args).args(["--name", &self.name]);
        Ok(kind)
    }
}
