//! A control plane and two nodes of the real Kubernetes programs, in namespaces on this machine.
//!
//! The scripts beside this file are the machines. This module gives them a folder, starts, enters and ends them.

mod network;

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use self::network::Network;
use super::image::{self, Image};
use super::{output, programs, wait};
use crate::tools::{self, Tool};
use crate::{privilege, workspace};

pub const NODES: [&str; 2] = ["n1", "n2"];
pub const DNS: &str = include_str!("dns.yaml");

const FILES: [(&str, &str); 9] = [
    ("admission.yaml", include_str!("admission.yaml")),
    ("audit.yaml", include_str!("audit.yaml")),
    ("boot.sh", include_str!("boot.sh")),
    ("cgroups.sh", include_str!("cgroups.sh")),
    ("containerd.toml", include_str!("containerd.toml")),
    ("control-plane.sh", include_str!("control-plane.sh")),
    ("kubelet.yaml", include_str!("kubelet.yaml")),
    ("load-balancer.sh", include_str!("load-balancer.sh")),
    ("node.sh", include_str!("node.sh")),
];

const TOOLS: [Tool; 11] = [
    Tool { program: "/usr/lib/cni/ptp", package: "containernetworking-plugins" },
    Tool { program: "conntrack", package: "conntrack" },
    Tool { program: "containerd", package: "containerd" },
    Tool { program: "etcd", package: "etcd-server" },
    Tool { program: "ip", package: "iproute2" },
    Tool { program: "iptables", package: "iptables" },
    Tool { program: "nft", package: "nftables" },
    Tool { program: "nsenter", package: "util-linux" },
    Tool { program: "openssl", package: "openssl" },
    Tool { program: "runc", package: "runc" },
    Tool { program: "sysctl", package: "procps" },
];

const PROGRAMS: [&str; 7] =
    ["coredns", "kube-apiserver", "kube-controller-manager", "kube-proxy", "kube-scheduler", "kubectl", "kubelet"];

const PURPOSE: &str = "the local cluster";

#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    /// It ends with this process, however that ends.
    ThisProcess,
    UntilDown,
}

pub struct Local {
    name: String,
    dir: PathBuf,
    /// Held for [`Lifetime::ThisProcess`].
    owner: Option<File>,
}

impl Local {
    /// The cluster of this name, which need not be running.
    pub fn named(name: &str) -> Result<Local> {
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        ensure!(!name.is_empty() && name.chars().all(plain), "a cluster's name is made of a-z, 0-9 and -");
        Ok(Local { name: name.to_owned(), dir: programs::cache("clusters")?.join(name), owner: None })
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.dir.join("kubeconfig")
    }

    pub fn logs(&self) -> PathBuf {
        self.dir.join("logs")
    }

    pub fn is_running(&self) -> bool {
        self.is_locked("running.lock")
    }

    /// Whether it was started to outlive the task that started it.
    pub fn is_lasting(&self) -> bool {
        self.is_running() && !self.dir.join("owner.lock").exists()
    }

    fn is_locked(&self, file: &str) -> bool {
        File::open(self.dir.join(file)).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Starts the machines, in place of whatever an earlier run left. It does not wait for Kubernetes.
    pub fn boot(&mut self, lifetime: Lifetime, network: &Network) -> Result<()> {
        privilege::check()?;
        tools::install(&TOOLS)?;
        let bin = programs::build(&PROGRAMS)?;
        let in_use = self.is_lasting() || self.is_locked("owner.lock");
        ensure!(!in_use, "a cluster named {} is running: choose another --name, or take it down", self.name);
        self.remove()?;

        for folder in ["images", "logs"] {
            fs::create_dir_all(self.dir.join(folder))?;
        }
        if lifetime == Lifetime::ThisProcess {
            self.owner.insert(File::create(self.dir.join("owner.lock"))?).lock()?;
        }
        for (name, text) in FILES {
            fs::write(self.dir.join(name), text)?;
        }
        fs::write(self.dir.join("network.sh"), network.script())?;
        self.write_credentials()?;
        let dns =
            Image::new(&["nodeway.test/coredns:1"], &["/bin/coredns"]).program(bin.join("coredns"), "/bin/coredns");
        for (name, image) in [("dns", dns), ("shell", image::shell()?)] {
            fs::copy(image.pack()?.path(), self.dir.join(format!("images/{name}.tar")))?;
        }

        let log = File::create(self.logs().join("boot"))?;
        let mut boot = privilege::as_root("setsid", PURPOSE)?;
        boot.args(["--fork", "bash", "boot.sh", &self.name]).arg(bin).current_dir(&self.dir);
        workspace::run(boot.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log))?;
        wait::until("the cluster's first process", Duration::from_secs(30), || self.pid("pid"))
            .with_context(|| fs::read_to_string(self.logs().join("boot")).unwrap_or_default())
            .map(drop)
    }

    fn write_credentials(&self) -> Result<()> {
        let openssl = |line: &str| output(Command::new("openssl").args(line.split(' ')).current_dir(&self.dir));
        openssl("genrsa -out accounts.key 2048")?;
        openssl(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=nodeway-test-ca \
             -keyout ca.key -out ca.crt",
        )?;
        // rustls takes no certificate that is its own authority.
        openssl(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=kubernetes \
             -CA ca.crt -CAkey ca.key -keyout api.key -out api.crt -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:10.77.0.1,IP:10.96.0.1,IP:fd00:96::1,DNS:kubernetes.default.svc",
        )?;
        let token = openssl("rand -hex 16")?;
        fs::write(self.dir.join("tokens.csv"), format!("{token},admin,admin,system:masters\n"))?;
        let server = serde_json::json!({
            "server": "https://10.77.0.1:6443",
            "certificate-authority": self.dir.join("ca.crt"),
        });
        let kubeconfig = serde_json::json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": server}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "admin"}}],
            "current-context": "local",
        });
        Ok(fs::write(self.kubeconfig(), kubeconfig.to_string())?)
    }

    /// Ends every process of the cluster, and removes its cgroups and its folder.
    pub fn remove(&self) -> Result<()> {
        if !self.dir.exists() {
            return Ok(());
        }
        if self.is_running() {
            // While the lock is held the number is still the cluster's, though the process may be on its way out.
            privilege::as_root("kill", PURPOSE)?.args(["-KILL", &self.pid("pid")?]).stderr(Stdio::null()).status()?;
            wait::until("the cluster to end", Duration::from_secs(120), || {
                ensure!(!self.is_running(), "it is still running");
                Ok(())
            })?;
        }
        if self.dir.join("cgroups").exists() {
            workspace::run(privilege::as_root("bash", PURPOSE)?.args(["cgroups.sh", "remove"]).current_dir(&self.dir))?;
        }
        workspace::run(privilege::as_root("rm", PURPOSE)?.args(["-rf", "--one-file-system"]).arg(&self.dir))
    }

    fn pid(&self, file: &str) -> Result<String> {
        let text = fs::read_to_string(self.dir.join(file)).with_context(|| format!("no {file} in the cluster"))?;
        Ok(text.trim().parse::<u32>()?.to_string())
    }

    fn enter(&self, namespaces: &[&str]) -> Result<Command> {
        ensure!(self.is_running(), "no cluster named {} is running: see `cargo xtask cluster up`", self.name);
        let mut nsenter = privilege::as_root("nsenter", PURPOSE)?;
        nsenter.args(["--target", &self.pid("pid")?]).args(namespaces);
        Ok(nsenter)
    }

    /// A command in the control plane's network, which reaches the API server, nodes, pods and load balancers.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = self.enter(&["--net"])?;
        command.arg(program);
        Ok(command)
    }

    /// A command that sees a node's processes, mounts and network.
    pub fn on_node(&self, node: &str, program: &str) -> Result<Command> {
        ensure!(NODES.contains(&node), "the nodes are {}", NODES.join(" and "));
        let mut command = self.enter(&["--pid", "--mount"])?;
        command.args(["nsenter", "--target", &self.pid(&format!("{node}/pid"))?, "--all", program]);
        Ok(command)
    }

    pub fn load(&self, archive: &Path) -> Result<()> {
        for node in NODES {
            let import = ["--namespace", "k8s.io", "images", "import", "-"];
            output(self.on_node(node, "ctr")?.args(import).stdin(File::open(archive)?))?;
        }
        Ok(())
    }

    /// The events that `audit.yaml` asks for, one to a line.
    pub fn audit_log(&self) -> Result<String> {
        output(privilege::as_root("cat", PURPOSE)?.arg(self.logs().join("audit")))
    }

    /// Sends the API server a signal. If that ends it, the control plane starts it again.
    pub fn signal_api_server(&self, signal: &str) -> Result<()> {
        workspace::run(self.enter(&["--pid"])?.args(["kill", "-s", signal, &self.pid("api-server.pid")?]))
    }
}
