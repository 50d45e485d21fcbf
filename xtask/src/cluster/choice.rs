//! Which cluster a task runs on: finding one that runs, or starting one.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::kind::{self, Docker, Kind};
use super::local::{Local, Network};
use super::namespaces::{Lifetime, Namespaces};
use super::{Cluster, Given, Provider, programs};

/// The flags that say what sort of cluster is started.
#[derive(clap::Args, Clone, Default)]
pub struct Flavor {
    /// A two-node kind cluster. Where no Docker engine runs, this implies --offline
    #[arg(long, group = "provider")]
    kind: bool,
    /// With --kind, start a Docker engine without a route out, and use stand-ins for the registries' images
    #[arg(long, requires = "kind")]
    offline: bool,
    /// Two nodes in namespaces on this machine
    #[arg(long, group = "provider")]
    local: bool,
    #[command(flatten)]
    network: Network,
}

/// The flags that say which cluster a task runs on.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Cluster (by default kind where Docker runs, and else the local one)")]
pub struct Choice {
    #[command(flatten)]
    flavor: Flavor,
    /// The cluster's name. One that `cluster up` started under it is used and kept [default: the task's]
    #[arg(long, conflicts_with = "kubeconfig")]
    name: Option<String>,
    /// Use this cluster, which must be one to throw away: CRDs are replaced and removed
    #[arg(long, group = "provider", value_name = "FILE", requires = "load_image")]
    kubeconfig: Option<PathBuf>,
    /// With --kubeconfig, a shell command that puts the image archive "$1" on every node
    #[arg(long, value_name = "COMMAND", requires = "kubeconfig")]
    load_image: Option<String>,
    /// With --kubeconfig, a shell command that restarts the API server
    #[arg(long, value_name = "COMMAND", requires = "kubeconfig")]
    restart_api_server: Option<String>,
}

impl Choice {
    /// For a task that no other cluster will do for.
    pub fn local() -> Choice {
        Choice { flavor: Flavor::default().or_local(), ..Choice::default() }
    }

    /// Makes or takes the cluster. One that it makes is removed when the value is dropped.
    pub fn open(&self, task: &str) -> Result<Cluster> {
        if let (Some(kubeconfig), Some(load_image)) = (&self.kubeconfig, &self.load_image) {
            programs::build(&["kubectl"])?;
            let given = Given { load_image: load_image.clone(), restart_api_server: self.restart_api_server.clone() };
            let kubeconfig = std::path::absolute(kubeconfig)?;
            return Ok(Cluster { name: None, kubeconfig, provider: Provider::Given(given), disposable: false });
        }
        let name = self.name.as_deref().unwrap_or(task);
        match running(name)?.filter(is_lasting) {
            Some(cluster) => self.flavor.accept(cluster),
            None => self.flavor.start(name, Lifetime::ThisProcess),
        }
    }
}

impl Flavor {
    /// Makes the local cluster the default, also where Docker runs.
    pub fn or_local(&self) -> Flavor {
        Flavor { local: !self.kind, ..self.clone() }
    }

    /// Returns a running cluster, unless the flags ask for another sort.
    pub fn accept(&self, cluster: Cluster) -> Result<Cluster> {
        let fits = match cluster.provider {
            Provider::Kind(_) => !self.local && (cluster.is_offline() || !self.offline),
            Provider::Local(_) | Provider::Given(_) => !self.kind,
        };
        ensure!(fits, "another sort of cluster has that name: choose another --name, or take it down");
        Ok(cluster)
    }

    /// Starts a cluster, in place of whatever an earlier run left under its name.
    pub fn start(&self, name: &str, lifetime: Lifetime) -> Result<Cluster> {
        let is_in_use = |it: &Cluster| is_lasting(it) || it.namespaces().is_some_and(Namespaces::is_in_use);
        let is_taken = running(name)?.as_ref().is_some_and(is_in_use);
        ensure!(!is_taken, "a cluster named {name} is running: choose another --name, or take it down");
        remove(name)?;
        let has_docker = !self.local && !self.offline && kind::docker_runs();
        let mut cluster = if has_docker {
            start_kind(name, Docker::Machine, lifetime)?
        } else if self.kind {
            start_kind(name, Docker::start_offline(lifetime)?, lifetime)?
        } else {
            start_local(name, &self.network, lifetime)?
        };
        cluster.disposable = lifetime == Lifetime::ThisProcess;
        Ok(cluster)
    }
}

/// The local or kind cluster that runs under this name.
pub fn running(name: &str) -> Result<Option<Cluster>> {
    check_name(name)?;
    let local = Local::named(name)?;
    if local.namespaces.is_running() {
        return Ok(Some(on_local(name, local)));
    }
    Ok(Kind::find(name)?.filter(Kind::is_running).map(|kind| on_kind(name, kind)))
}

/// Ends the cluster of this name, and removes all that it made.
pub fn remove(name: &str) -> Result<()> {
    check_name(name)?;
    Local::named(name)?.namespaces.remove()?;
    Kind::find(name)?.map_or(Ok(()), |kind| kind.remove())
}

fn check_name(name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    ensure!(!name.is_empty() && name.chars().all(plain), "a cluster's name is made of a-z, 0-9 and -");
    Ok(())
}

fn is_lasting(cluster: &Cluster) -> bool {
    match &cluster.provider {
        Provider::Local(local) => local.namespaces.is_lasting(),
        Provider::Kind(kind) => kind.is_lasting(),
        Provider::Given(_) => true,
    }
}

fn on_local(name: &str, local: Local) -> Cluster {
    let kubeconfig = local.kubeconfig();
    Cluster { name: Some(name.to_owned()), kubeconfig, provider: Provider::Local(local), disposable: false }
}

fn on_kind(name: &str, kind: Kind) -> Cluster {
    let kubeconfig = kind.kubeconfig();
    Cluster { name: Some(name.to_owned()), kubeconfig, provider: Provider::Kind(kind), disposable: false }
}

fn await_nodes(cluster: &Cluster, nodes: [&str; 2]) -> Result<()> {
    let reasons = r#"--output=jsonpath={..conditions[?(@.type=="Ready")].message}"#;
    let ready = cluster.eventually(&["wait", "--for=condition=Ready", "--timeout=20s", "node", nodes[0], nodes[1]]);
    ready.with_context(|| {
        format!("the nodes say {:?}", cluster.kubectl(&["get", "nodes", reasons]).unwrap_or_default())
    })?;
    Ok(())
}

fn start_local(name: &str, network: &Network, lifetime: Lifetime) -> Result<Cluster> {
    let mut local = Local::named(name)?;
    local.boot(lifetime, network)?;
    let logs = local.namespaces.logs();
    let cluster = on_local(name, local);
    let started = await_nodes(&cluster, super::local::NODES).and_then(|()| cluster.start_dns());
    started.with_context(|| format!("the cluster did not start; its logs are in {}", logs.display()))?;
    Ok(cluster)
}

fn start_kind(name: &str, docker: Docker, lifetime: Lifetime) -> Result<Cluster> {
    let kind = Kind::new(name, docker, lifetime)?;
    let [control_plane, worker] = kind.nodes();
    let mut cluster = on_kind(name, kind);
    // One that fails to start is removed, so that the next try does not take it for a working one.
    cluster.disposable = true;
    if let Provider::Kind(kind) = &cluster.provider {
        kind.create()?;
    }
    cluster.kubectl(&["taint", "node", &control_plane, "node-role.kubernetes.io/control-plane-"])?;
    await_nodes(&cluster, [&control_plane, &worker])?;
    if cluster.is_offline() {
        cluster.start_dns()?;
    } else {
        cluster.await_rollout("kube-system", "deployment/coredns")?;
    }
    kind::check_leases(&cluster.kubectl(&["get", "leases", "--namespace=kube-system", "--output=name"])?)?;
    Ok(cluster)
}
