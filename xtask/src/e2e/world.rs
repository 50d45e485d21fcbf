//! What every scenario starts from: the chart installed, and backends, callers and routes in one namespace.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::agent::Agent;
use crate::cluster::gateway_api::{Channel, Release};
use crate::cluster::image::{self, Image};
use crate::cluster::{Cluster, install, programs, wait};

pub const NAMESPACE: &str = "nodeway-e2e";
pub const XBACKEND_CRD: &str = "xbackends.gateway.networking.x-k8s.io";
pub const ADMIN_PORT: u16 = 9901;
pub const ROUTERS: &str = "app.kubernetes.io/name=nodeway";
const CONTROLLERS: &str = "app.kubernetes.io/name=nodeway-controller";

/// Each Service, the label that it selects, and its session affinity.
const SERVICES: [(&str, (&str, &str), &str); 9] = [
    ("stable", ("app", "stable"), "None"),
    ("canary", ("app", "canary"), "None"),
    ("web", ("app", "stable"), "None"),
    ("split", ("app", "stable"), "None"),
    ("late", ("app", "stable"), "None"),
    ("older", ("app", "stable"), "None"),
    ("restart", ("app", "stable"), "None"),
    ("affinity", ("role", "backend"), "ClientIP"),
    ("affinity-routed", ("role", "backend"), "ClientIP"),
];

pub struct World<'a> {
    pub cluster: &'a Cluster,
    pub router_tag: String,
    pub probe_image: String,
    /// An ordinary pod on each node.
    pub clients: Vec<Agent<'a>>,
    /// A pod in each node's own network.
    pub hosts: Vec<Agent<'a>>,
}

pub struct Pod {
    pub name: String,
    pub node: String,
    pub address: String,
    pub container: String,
    pub restarts: u64,
    pub terminating: bool,
}

impl<'a> World<'a> {
    /// `install` gets the tag of this checkout's image.
    pub fn set_up(cluster: &'a Cluster, install: impl FnOnce(&str) -> Result<()>) -> Result<Self> {
        let probe = programs::build(&["probe"])?.join("probe");
        let probe_image = format!("nodeway.test/probe:{:.12}", image::sha256(&probe)?);
        cluster.load(&Image::new(&[&probe_image], &["probe"]).program(probe, "/bin/probe").pack()?)?;
        cluster.apply(&include_str!("workloads.yaml").replace("IMAGE", &probe_image))?;
        let services = SERVICES.map(|(name, (label, value), affinity)| {
            json!({
                "apiVersion": "v1",
                "kind": "Service",
                "metadata": {"name": name, "namespace": NAMESPACE},
                "spec": {"selector": {label: value}, "sessionAffinity": affinity, "ports": [{"port": 80, "targetPort": 8080}]},
            })
        });
        cluster.apply(&json!({"apiVersion": "v1", "kind": "List", "items": services}).to_string())?;
        cluster.install_gateway_api(Release::V1_6, Channel::Standard)?;
        cluster.kubectl(&["delete", "crd", XBACKEND_CRD, "--ignore-not-found"])?;

        // The pods are there first, as they are when Nodeway comes to a cluster in use.
        let router_tag = cluster.load_router()?;
        for workload in ["deployment/stable", "deployment/canary", "daemonset/client", "daemonset/host"] {
            cluster.await_rollout(NAMESPACE, workload)?;
        }
        let agents = |selector| -> Result<Vec<_>> {
            let running = pods(cluster, NAMESPACE, selector)?.into_iter().filter(|pod| !pod.terminating);
            Ok(running.map(|pod| Agent { cluster, pod }).collect())
        };
        let world =
            World { cluster, router_tag, probe_image, clients: agents("app=client")?, hosts: agents("app=host")? };
        ensure!(world.clients.len() >= 2, "the tests need two nodes that take pods");
        install(&world.router_tag)?;
        world.put_certificate(NAMESPACE, "edge", "first.test")?;
        world.apply_routes()?;
        Ok(world)
    }

    pub fn apply_routes(&self) -> Result<()> {
        wait::until("our CRDs to be served", wait::PATIENCE, || self.cluster.apply(include_str!("routes.yaml")))?;
        self.await_routed(&["http://web/", "http://split/", "http://affinity-routed/"])
    }

    /// Makes or renews a TLS Secret, with a self-signed certificate for `host`.
    pub fn put_certificate(&self, namespace: &str, name: &str, host: &str) -> Result<()> {
        let made = rcgen::generate_simple_self_signed([host.to_owned()])?;
        let secret = json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": name, "namespace": namespace},
            "type": "kubernetes.io/tls",
            "stringData": {"tls.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()},
        });
        self.cluster.apply(&secret.to_string())
    }

    pub fn await_routed(&self, urls: &[&str]) -> Result<()> {
        self.clients.iter().try_for_each(|client| urls.iter().try_for_each(|url| client.await_routed(url)))
    }

    /// Runs kubectl in the tests' namespace.
    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        self.cluster.kubectl(&[&["--namespace", NAMESPACE], args].concat())
    }

    pub fn get(&self, object: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl(&["get", object, "--output=json"])?)?)
    }

    pub fn pods(&self, selector: &str) -> Result<Vec<Pod>> {
        pods(self.cluster, NAMESPACE, selector)
    }

    pub fn routers(&self) -> Result<Vec<Pod>> {
        pods(self.cluster, install::NAMESPACE, ROUTERS)
    }

    pub fn draining_routers(&self) -> Result<Vec<Pod>> {
        Ok(self.routers()?.into_iter().filter(|router| router.terminating).collect())
    }

    pub fn controllers(&self) -> Result<Vec<Pod>> {
        pods(self.cluster, install::NAMESPACE, CONTROLLERS)
    }

    /// Runs kubectl in Nodeway's namespace.
    pub fn system(&self, args: &[&str]) -> Result<String> {
        self.cluster.kubectl(&[&["--namespace", install::NAMESPACE], args].concat())
    }

    /// The name of the pod that holds the Lease.
    pub fn leader(&self) -> Result<String> {
        self.system(&["get", "lease/nodeway", "--output=jsonpath={.spec.holderIdentity}"])
    }

    /// Waits until each node has one router, and no old one is draining.
    pub fn settled_routers(&self) -> Result<Vec<Pod>> {
        self.cluster.await_rollout(install::NAMESPACE, "daemonset/nodeway")?;
        wait::until("the old routers to end", wait::PATIENCE, || {
            Some(self.routers()?).filter(|all| all.iter().all(|pod| !pod.terminating)).context("one is draining")
        })
    }

    /// Runs `nodeway` in a router's pod.
    pub fn nodeway(&self, router: &Pod, args: &[&str]) -> Result<String> {
        self.cluster
            .kubectl(&[&["--namespace", install::NAMESPACE, "exec", &router.name, "--", "nodeway"], args].concat())
    }

    pub fn status(&self, router: &Pod) -> Result<Value> {
        Ok(serde_json::from_str(&self.nodeway(router, &["status", "--json"])?)?)
    }

    /// The metrics of the first node's router.
    pub fn metrics(&self) -> Result<String> {
        // From the node, as the kubelet's probes come: not every API server can reach pods.
        let host = &self.hosts[0];
        let router = self
            .routers()?
            .into_iter()
            .find(|router| router.node == host.pod.node && !router.terminating)
            .context("no router")?;
        host.read(&url(&router.address, ADMIN_PORT, "/metrics")?)
    }

    /// Waits until no router has trouble with the API server, such as a right that the chart does not give.
    pub fn await_connected(&self) -> Result<()> {
        wait::until("every router to follow the API server", wait::PATIENCE, || {
            self.routers()?.iter().filter(|router| !router.terminating).try_for_each(|router| {
                let failing = &self.status(router)?["kubernetes"]["failing"];
                ensure!(failing == &json!([]), "{}: {failing}", router.name);
                Ok(())
            })
        })
    }

    /// Each host, with the Gateway's URL on another node: a node's own ports get special treatment from kube-proxy.
    pub fn outsiders(&self, scheme: &str) -> Result<Vec<(&Agent<'a>, String)>> {
        let service = wait::until("the Gateway's Service", wait::PATIENCE, || self.get("service/edge-nodeway"))?;
        let port = &service["spec"]["ports"][usize::from(scheme == "https")]["nodePort"];
        let port = port.as_u64().context("the Gateway has no node port")?.try_into()?;
        let others = self.hosts.iter().cycle().skip(1);
        let pair = |(host, other): (_, &Agent<'_>)| {
            Ok((host, format!("{scheme}://{}/", std::net::SocketAddr::new(other.pod.address.parse()?, port))))
        };
        self.hosts.iter().zip(others).map(pair).collect()
    }
}

pub fn url(address: &str, port: u16, path: &str) -> Result<String> {
    Ok(format!("http://{}{path}", std::net::SocketAddr::new(address.parse()?, port)))
}

/// An HTTPRoute that sends all of a Service's requests to one backend, and marks the answers.
pub fn route(service: &str, backend: Value) -> String {
    let mark = json!({"set": [{"name": "x-routed", "value": "yes"}]});
    let route = json!({
        "apiVersion": "gateway.networking.k8s.io/v1",
        "kind": "HTTPRoute",
        "metadata": {"name": service, "namespace": NAMESPACE},
        "spec": {
            "parentRefs": [{"group": "", "kind": "Service", "name": service}],
            "rules": [{
                "filters": [{"type": "ResponseHeaderModifier", "responseHeaderModifier": mark}],
                "backendRefs": [backend],
            }],
        },
    });
    route.to_string()
}

fn pods(cluster: &Cluster, namespace: &str, selector: &str) -> Result<Vec<Pod>> {
    let list = cluster.kubectl(&["--namespace", namespace, "get", "pods", "--selector", selector, "--output=json"])?;
    let list: Value = serde_json::from_str(&list)?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let pod = |pod: &Value| {
        let container = &pod["status"]["containerStatuses"][0];
        Pod {
            name: text(&pod["metadata"]["name"]),
            node: text(&pod["spec"]["nodeName"]),
            address: text(&pod["status"]["podIP"]),
            container: text(&container["containerID"]).rsplit('/').next().unwrap_or_default().to_owned(),
            restarts: container["restartCount"].as_u64().unwrap_or(0),
            terminating: !pod["metadata"]["deletionTimestamp"].is_null(),
        }
    };
    let mut pods: Vec<_> = list["items"].as_array().into_iter().flatten().map(pod).collect();
    pods.sort_by(|one, other| one.node.cmp(&other.node));
    Ok(pods)
}

/// Shows what is needed to understand a failure, since the cluster may be gone a moment later.
pub fn describe(cluster: &Cluster) {
    let logs = |pods| ["--namespace", install::NAMESPACE, "logs", "--selector", pods, "--prefix", "--tail=60"];
    let events = ["events", "--all-namespaces", "--types=Warning"];
    for args in [&["get", "pods", "--all-namespaces", "--output=wide"][..], &events, &logs(ROUTERS), &logs(CONTROLLERS)]
    {
        let text = cluster.kubectl(args).unwrap_or_else(|error| format!("{error:#}"));
        eprintln!("\n$ kubectl {}\n{text}", args.join(" "));
    }
}
