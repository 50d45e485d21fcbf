//! A control plane and two nodes of the real Kubernetes programs, in namespaces on this machine.
//!
//! The scripts beside this file are the machines. This module gives them a folder, starts, enters and ends them.

mod network;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

pub use self::network::Network;
use super::namespaces::{Lifetime, Namespaces};
use super::{image, output, programs};
use crate::tools::{self, Tool};
use crate::{privilege, workspace};

pub const NODES: [&str; 2] = ["n1", "n2"];

const FILES: [(&str, &str); 7] = [
    ("admission.yaml", include_str!("admission.yaml")),
    ("audit.yaml", include_str!("audit.yaml")),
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

const PROGRAMS: [&str; 6] =
    ["kube-apiserver", "kube-controller-manager", "kube-proxy", "kube-scheduler", "kubectl", "kubelet"];

pub struct Local {
    name: String,
    pub namespaces: Namespaces,
}

impl Local {
    /// The cluster of this name, which need not be running.
    pub fn named(name: &str) -> Result<Local> {
        let namespaces = Namespaces::at(programs::cache("clusters")?.join(name), format!("the local cluster {name}"));
        Ok(Local { name: name.to_owned(), namespaces })
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.namespaces.dir.join("kubeconfig")
    }

    /// Starts the machines, in place of whatever an earlier run left. It does not wait for Kubernetes.
    pub fn boot(&mut self, lifetime: Lifetime, network: &Network) -> Result<()> {
        privilege::check()?;
        tools::install(&TOOLS)?;
        let bin = programs::build(&PROGRAMS)?;
        self.namespaces.prepare(lifetime, &FILES, &PROGRAMS.map(|program| bin.join(program)))?;

        let dir = &self.namespaces.dir;
        fs::write(dir.join("network.sh"), network.script())?;
        fs::copy(image::shell()?.pack()?.path(), dir.join("shell.tar"))?;
        self.write_credentials()?;
        self.namespaces.boot(&format!("nodeway-cluster-{}", self.name), "control-plane.sh", &NODES)
    }

    fn write_credentials(&self) -> Result<()> {
        let dir = &self.namespaces.dir;
        let openssl = |line: &str| output(Command::new("openssl").args(line.split(' ')).current_dir(dir));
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
        fs::write(dir.join("tokens.csv"), format!("{token},admin,admin,system:masters\n"))?;
        let server = serde_json::json!({
            "server": "https://10.77.0.1:6443",
            "certificate-authority": dir.join("ca.crt"),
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

    /// A command that sees a node's processes, mounts and network.
    pub fn on_node(&self, node: &str, program: &str) -> Result<Command> {
        ensure!(NODES.contains(&node), "the nodes are {}", NODES.join(" and "));
        let mut command = self.namespaces.enter(&["--pid", "--mount"])?;
        command.args(["nsenter", "--target", &self.namespaces.pid(format!("{node}/pid"))?, "--all", program]);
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
        output(self.namespaces.as_root("cat")?.arg(self.namespaces.logs().join("audit")))
    }

    /// Sends the API server a signal. If that ends it, the control plane starts it again.
    pub fn signal_api_server(&self, signal: &str) -> Result<()> {
        workspace::run(self.namespaces.enter(&["--pid"])?.args([
            "kill",
            "-s",
            signal,
            &self.namespaces.pid("api-server.pid")?,
        ]))
    }
}
