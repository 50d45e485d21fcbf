//! A rig with Services that each have one backend address and a route that only forwards.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use nodeway_tests::{GATEWAY, Pod, Rig};
use serde_json::json;

/// How a client reaches the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// A pod dials the backend's own address.
    Direct,
    /// A pod dials the Service.
    Service,
    /// A client outside the cluster dials the Gateway.
    Gateway,
}

pub struct Upstream {
    /// From 1 up. It decides the addresses.
    pub number: u8,
    pub port: u16,
    /// The name that selects it at the Gateway. Without one it takes every request.
    pub hostname: Option<String>,
    /// Whether the Service's port has the `appProtocol` of h2c.
    pub declares_h2c: bool,
}

impl Upstream {
    pub fn backend(&self) -> SocketAddr {
        (Ipv4Addr::new(10, 245, 1, self.number), self.port).into()
    }

    pub fn address(&self, way: Way) -> SocketAddr {
        match way {
            Way::Direct => self.backend(),
            // Nothing listens here, so a connection that the router does not take is refused.
            Way::Service => (Ipv4Addr::new(10, 96, 1, self.number), 8088).into(),
            Way::Gateway => GATEWAY,
        }
    }

    fn manifests(&self) -> String {
        let (name, service) = (format!("app-{}", self.number), self.address(Way::Service));
        let mut port = json!({"port": service.port(), "targetPort": self.port});
        if self.declares_h2c {
            port["appProtocol"] = "kubernetes.io/h2c".into();
        }
        let route = |suffix: &str, parent, hostnames: &[String]| {
            let rules = json!([{"backendRefs": [{"name": name, "port": service.port()}]}]);
            json!({
                "apiVersion": "gateway.networking.k8s.io/v1",
                "kind": "HTTPRoute",
                "metadata": {"name": format!("{name}-{suffix}")},
                "spec": {"parentRefs": [parent], "hostnames": hostnames, "rules": rules},
            })
        };
        let objects = [
            json!({
                "apiVersion": "v1",
                "kind": "Service",
                "metadata": {"name": name},
                "spec": {"clusterIP": service.ip(), "ports": [port]},
            }),
            json!({
                "apiVersion": "discovery.k8s.io/v1",
                "kind": "EndpointSlice",
                "metadata": {"name": name, "labels": {"kubernetes.io/service-name": name}},
                "addressType": "IPv4",
                "ports": [{"port": self.port}],
                "endpoints": [{"addresses": [self.backend().ip()]}],
            }),
            route("mesh", json!({"group": "", "kind": "Service", "name": name, "port": service.port()}), &[]),
            route("edge", json!({"name": "edge"}), self.hostname.as_slice()),
        ];
        objects.iter().map(|object| format!("---\n{object}\n")).collect()
    }
}

pub struct Setup {
    pod: Pod,
    pub rig: Rig,
}

impl Setup {
    pub fn new(upstreams: &[Upstream]) -> Setup {
        let rig = Rig::new();
        let pod = rig.pod();
        rig.start(&upstreams.iter().map(Upstream::manifests).collect::<String>());
        Setup { pod, rig }
    }

    /// A command that runs where the clients of `way` live.
    pub fn client(&self, way: Way, program: impl AsRef<Path>) -> Command {
        if way == Way::Gateway { self.rig.command(program) } else { self.pod.command(program) }
    }
}
