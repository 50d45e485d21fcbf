//! Nodeway's pods as their nodes and the API server see them. Most of it works during an API server outage too.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::install::NAMESPACE;
use super::local::NODES;
use super::{Cluster, Provider, kind, output, programs};
use crate::tools::{self, Tool};

const ADMIN_PORT: u16 = 9901;
/// Sets `$pids` to the processes of the container `$1`, oldest first, and `$first` to the first.
const FIND_PROCESSES: &str = r#"
    pids=$(grep -ls "$1" /proc/[0-9]*/cgroup | cut -d/ -f3 | sort -n)
    first=$(echo "$pids" | head -n 1)
    [ -n "$first" ] || { echo "no process is in the container $1"; exit 1; }
"#;

/// A running pod of Nodeway's.
pub struct Instance<'a> {
    cluster: &'a Cluster,
    pub pod: String,
    pub node: String,
    /// False for a controller.
    pub is_router: bool,
    address: IpAddr,
    container: String,
}

/// A TCP connection to the API server.
#[derive(Clone, Copy, Debug)]
pub struct ApiConnection {
    pub local_port: u16,
    /// Bytes of TCP payload, and so with TLS's overhead.
    pub received: u64,
    pub sent: u64,
}

impl Cluster {
    /// The routers and controllers that are ready and not terminating, sorted by node.
    pub fn instances(&self) -> Result<Vec<Instance<'_>>> {
        let list: Value = serde_json::from_str(&self.kubectl(&["--namespace", NAMESPACE, "get", "pods", "-ojson"])?)?;
        let instance = |pod: &Value| {
            let (metadata, container) = (&pod["metadata"], &pod["status"]["containerStatuses"][0]);
            (container["ready"] == true && metadata["deletionTimestamp"].is_null()).then_some(Instance {
                cluster: self,
                pod: metadata["name"].as_str()?.to_owned(),
                node: pod["spec"]["nodeName"].as_str()?.to_owned(),
                is_router: metadata["ownerReferences"][0]["kind"] == "DaemonSet",
                address: pod["status"]["podIP"].as_str()?.parse().ok()?,
                container: container["containerID"].as_str()?.rsplit('/').next()?.to_owned(),
            })
        };
        let mut all: Vec<_> = list["items"].as_array().into_iter().flatten().filter_map(instance).collect();
        all.sort_by(|one, other| one.node.cmp(&other.node));
        Ok(all)
    }

    /// The requests that `local/audit.yaml` has the API server record, oldest first.
    pub fn audit_log(&self) -> Result<Vec<Value>> {
        let Provider::Local(local) = &self.provider else { bail!("only the local cluster keeps an audit log") };
        // The last line may be half written.
        Ok(local.audit_log()?.lines().map_while(|line| serde_json::from_str(line).ok()).collect())
    }

    pub(super) fn on_node(&self, node: &str, program: &str) -> Result<Command> {
        match &self.provider {
            Provider::Local(local) => local.on_node(node, program),
            Provider::Kind(kind) => kind.on_node(node, program),
            Provider::Given(_) => bail!("this needs a shell on the nodes, and so kind or the local cluster"),
        }
    }

    /// Runs `during` while NetworkPolicies are enforced. A cluster with a network plugin must do that itself.
    pub fn with_network_policies<T>(&self, during: impl FnOnce() -> Result<T>) -> Result<T> {
        let (nodes, program, kubeconfig, logs) = match &self.provider {
            Provider::Local(local) => {
                tools::install(&[Tool { program: "ipset", package: "ipset" }])?;
                let program = programs::build(&["enforcer"])?.join("enforcer");
                (NODES.map(str::to_owned), program, self.kubeconfig.clone(), local.namespaces.logs())
            }
            Provider::Kind(kind) if self.is_offline() => {
                (kind.nodes(), "enforcer".into(), kind::NODES_KUBECONFIG.into(), kind.dir.clone())
            }
            Provider::Kind(_) | Provider::Given(_) => return during(),
        };
        let start = |node: &String| {
            let mut enforcer = self.on_node(node, &program.to_string_lossy())?;
            let log = File::create(logs.join(format!("{node}-enforcer")))?;
            Ok(enforcer.arg(&kubeconfig).arg(node).stdin(Stdio::piped()).stderr(log).spawn()?)
        };
        let enforcers = nodes.iter().map(start).collect::<Result<Vec<_>>>()?;
        let outcome = during();
        // `wait` closes the input, after which an enforcer removes its rules.
        enforcers.into_iter().try_for_each(|mut enforcer| enforcer.wait().map(drop))?;
        outcome
    }

    /// Runs `during` while the API server's process is stopped. Its kernel still acknowledges what is sent to it.
    pub fn with_frozen_api_server<T>(&self, during: impl FnOnce() -> Result<T>) -> Result<T> {
        let signal = |name| match &self.provider {
            Provider::Local(local) => local.signal_api_server(name),
            Provider::Kind(kind) => kind.signal_api_server(name),
            Provider::Given(_) => bail!("this needs the API server's process, and so kind or the local cluster"),
        };
        signal("STOP")?;
        let outcome = during();
        signal("CONT").and(outcome)
    }
}

impl Instance<'_> {
    fn script(&self, script: &str) -> Result<String> {
        let mut sh = self.cluster.on_node(&self.node, "sh")?;
        output(sh.args(["-c", &format!("{FIND_PROCESSES}{script}"), "sh", &self.container]))
    }

    /// The value of a metric without labels.
    pub fn metric(&self, name: &str) -> Result<f64> {
        let url = format!("http://{}/metrics", SocketAddr::new(self.address, ADMIN_PORT));
        let mut curl = self.cluster.on_node(&self.node, "curl")?;
        let page = output(curl.args(["--silent", "--show-error", "--noproxy", "*", "--max-time", "20", &url]))?;
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("{} has no metric {name}", self.pod))?.parse()?)
    }

    pub fn api_connections(&self) -> Result<Vec<ApiConnection>> {
        // Without --oneline, the counters are on a line of their own.
        let ss = "ss --no-header --oneline --numeric --tcp --info state established dport = :443";
        let connection = |line: &str| {
            let counter = |name| line.split_whitespace().find_map(|word| word.strip_prefix(name)?.parse().ok());
            Some(ApiConnection {
                local_port: line.split_whitespace().nth(2)?.rsplit(':').next()?.parse().ok()?,
                received: counter("bytes_received:").unwrap_or(0),
                sent: counter("bytes_sent:").unwrap_or(0),
            })
        };
        let text = self.script(&format!("nsenter --target \"$first\" --net {ss}"))?;
        text.lines().map(|line| connection(line).with_context(|| format!("ss printed: {line}"))).collect()
    }

    /// For each process, the number of KiB in the line `field` of `/proc/PID/status`.
    pub fn memory(&self, field: &str) -> Result<Vec<u64>> {
        let text = self.script(&format!("for pid in $pids; do grep '^{field}:' /proc/$pid/status; done"))?;
        text.lines().map(|line| Ok(line.split_whitespace().nth(1).unwrap_or_default().parse()?)).collect()
    }

    /// The KiB that `kubectl top` would show for the pod. The kubelet's reading is up to 15 seconds old.
    pub fn working_set(&self) -> Result<u64> {
        let path = format!("/api/v1/nodes/{}/proxy/stats/summary", self.node);
        let summary: Value = serde_json::from_str(&self.cluster.kubectl(&["get", "--raw", &path])?)?;
        let pod = summary["pods"].as_array().into_iter().flatten().find(|pod| pod["podRef"]["name"] == *self.pod);
        let containers = pod.and_then(|pod| pod["containers"].as_array()).into_iter().flatten();
        let bytes = containers.filter_map(|it| it["memory"]["workingSetBytes"].as_u64()).reduce(u64::saturating_add);
        Ok(bytes.with_context(|| format!("the kubelet has no working set for {}", self.pod))? / 1024)
    }
}
