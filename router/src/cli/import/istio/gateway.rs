//! The servers of Istio's Gateways: their ports, hosts and certificates.

use std::cmp::Reverse;

use serde_json::Value;

use crate::cli::import::Impact;
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::input::Input;
use crate::cli::import::plan::{ANY_NAMESPACE, Certificate, Parent, covers};
use crate::config::resources::{Kind, ObjectKey};

pub const MESH: &str = "mesh";
/// Where Istio's default gateway runs, and so reads its Secrets.
const GATEWAY_NAMESPACE: &str = "istio-system";
/// The Secret that the default gateway mounts, and its certificate's file.
const MOUNTED_SECRET: (&str, &str) = ("istio-ingressgateway-certs", "/etc/istio/ingressgateway-certs/tls.crt");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Https,
    Passthrough,
    TerminatedTls,
    Tcp,
}

impl Protocol {
    /// The field of a VirtualService that has the routes for it.
    pub fn route_list(self) -> &'static str {
        match self {
            Self::Http | Self::Https => "http",
            Self::Passthrough => "tls",
            Self::TerminatedTls | Self::Tcp => "tcp",
        }
    }
}

#[derive(Clone)]
pub struct Server<'a> {
    pub field: Field<'a>,
    pub protocol: Protocol,
    /// The port as matches name it. `None`, as is `port`, for a Gateway that is not in the input.
    pub number: Option<u16>,
    /// The port that clients dial.
    pub port: Option<u16>,
}

/// A name for which a server takes a VirtualService's routes.
pub struct Binding<'a> {
    pub server: Server<'a>,
    /// As `namespace/name`.
    pub gateway: String,
    pub parent: Parent,
    /// The server's host that covers `name`. Both are empty for any host.
    pub served: String,
    pub name: String,
}

impl<'a> Server<'a> {
    /// All servers of a Gateway that can be carried over.
    pub fn all(gateway: &'a Manifest<'a>) -> Vec<Self> {
        gateway.get("spec").get("selector").skip();
        let fields = gateway.get("spec").get("servers").items();
        let number = |field: &Field<'_>| field.get("port").get("number").parse::<u16>();
        let mut servers = Vec::new();
        for field in &fields {
            field.skip_keys(&["name", "hosts"]);
            field.get("port").skip_keys(&["name", "targetPort"]);
            let (Some(protocol), Some(own)) = (protocol(field), number(field)) else {
                field.report_dropped("not imported: its protocol, port or TLS mode cannot be served");
                continue;
            };
            // Istio's gateway pods listen on 8080 and 8443, behind a Service's 80 and 443.
            let usual = [(8080, 80), (8443, 443)].into_iter().find(|(inner, _)| *inner == own).map(|(_, outer)| outer);
            let usual = usual.filter(|usual| fields.iter().all(|other| number(other) != Some(*usual)));
            if let Some(usual) = usual {
                field.get("port").note(format!("is served on port {usual}, which leads to {own} in Istio's gateway"));
            }
            read_tls(&field.get("tls"), protocol);
            servers.push(Self { field: field.clone(), protocol, number: Some(own), port: usual.or(Some(own)) });
        }
        servers
    }

    pub fn redirects(&self) -> bool {
        self.protocol == Protocol::Http && self.field.get("tls").get("httpsRedirect").is_true()
    }

    /// Each with the namespace whose VirtualServices may have it, which may be [`ANY_NAMESPACE`].
    pub fn hosts(&self) -> Vec<(&'a str, String)> {
        let split = |text: &'a str| match text.split_once('/') {
            Some((".", host)) => (self.field.manifest.namespace.as_str(), host_name(host)),
            Some((namespace, host)) => (namespace, host_name(host)),
            None => (ANY_NAMESPACE, host_name(text)),
        };
        self.field.get("hosts").texts().into_iter().map(split).collect()
    }

    /// The hosts for which it takes VirtualServices from `namespace`.
    pub fn hosts_for(&self, namespace: &str) -> Vec<String> {
        let admitted = self.hosts().into_iter().filter(|(from, _)| [ANY_NAMESPACE, namespace].contains(from));
        admitted.map(|(_, host)| host).collect()
    }

    /// A server that ends TLS always has one, so that its hosts are never served in the clear.
    pub fn certificate(&self, hostname: &str) -> Option<Certificate<'a>> {
        if !matches!(self.protocol, Protocol::Https | Protocol::TerminatedTls) {
            return None;
        }
        let tls = self.field.get("tls");
        let gateway = tls.manifest;
        let credential = tls.get("credentialName");
        let origin = if credential.exists() { credential.clone() } else { tls.clone() };
        let secret = match (credential.text(), tls.get("serverCertificate").text()) {
            (Some(name), _) => Some(name.to_owned()),
            (None, Some(file)) if file == MOUNTED_SECRET.1 => Some(MOUNTED_SECRET.0.to_owned()),
            (None, _) => None,
        };
        let is_default = selector(gateway)["istio"] == "ingressgateway";
        let of_pods = if is_default { GATEWAY_NAMESPACE } else { &gateway.namespace };
        let secret = secret.unwrap_or_else(|| {
            tls.warn(format!("names no Secret; put its certificate in {of_pods}/{}-tls", gateway.name));
            format!("{}-tls", gateway.name)
        });
        if gateway.namespace != GATEWAY_NAMESPACE && !secret.contains('/') {
            origin.note(format!("Istio reads this Secret beside its gateway pods, which are taken to be in {of_pods}"));
        }
        let (namespace, name) = secret.split_once('/').unwrap_or((of_pods, &secret));
        Some(Certificate {
            hostname: hostname.to_owned(),
            namespace: namespace.to_owned(),
            secret: name.to_owned(),
            origin,
        })
    }
}

fn protocol(server: &Field<'_>) -> Option<Protocol> {
    let mode = server.get("tls").get("mode").text();
    let ends_tls = mode.is_some_and(|mode| mode == "SIMPLE" || mode.contains("MUTUAL"));
    Some(match (&*server.get("port").get("protocol").text()?.to_ascii_uppercase(), ends_tls) {
        ("HTTP" | "HTTP2" | "GRPC" | "GRPC-WEB", false) => Protocol::Http,
        ("HTTP" | "HTTP2" | "GRPC" | "GRPC-WEB" | "HTTPS", true) => Protocol::Https,
        ("HTTPS" | "TLS", false) if matches!(mode, None | Some("PASSTHROUGH")) => Protocol::Passthrough,
        ("TLS" | "TCP" | "MONGO" | "MYSQL" | "REDIS", true) => Protocol::TerminatedTls,
        ("TCP" | "MONGO" | "MYSQL" | "REDIS", false) => Protocol::Tcp,
        _ => return None,
    })
}

fn read_tls(tls: &Field<'_>, protocol: Protocol) {
    tls.get("httpsRedirect").flag();
    if !matches!(protocol, Protocol::Https | Protocol::TerminatedTls) {
        return tls.skip();
    }
    tls.skip_keys(&["credentialName", "serverCertificate", "privateKey"]);
    tls.get("minProtocolVersion").skip_if_any(&["TLS_AUTO", "TLSV1_2"]);
    tls.get("maxProtocolVersion").skip_if_any(&["TLS_AUTO", "TLSV1_3"]);
    tls.get("cipherSuites").note_if_unused("not carried over: the router's own ciphers apply");
    if tls.get("mode").peek() != Some("SIMPLE") {
        tls.get("mode").report(Impact::AccessControl, "not carried over; give the Gateway a `tls.frontend`");
    }
}

/// The labels of the pods that serve a Gateway.
pub fn selector<'a>(gateway: &'a Manifest<'a>) -> &'a Value {
    &gateway.json["spec"]["selector"]
}

/// A gateway's name as `namespace/name`, or `mesh`.
pub fn full_name(reference: &str, written_in: &Manifest<'_>) -> String {
    let mut labels = reference.split('.');
    let (namespace, name) = match (reference.split_once('/'), labels.next().zip(labels.next())) {
        _ if reference == MESH => return MESH.to_owned(),
        (Some((".", name)), _) => (&*written_in.namespace, name),
        (Some(both), _) => both,
        (None, Some((name, namespace))) => (namespace, name),
        (None, None) => (&*written_in.namespace, reference),
    };
    format!("{namespace}/{name}")
}

pub struct Edge<'a> {
    pub input: &'a Input<'a>,
    /// Whether routes keep the name of a Gateway that is not in the input.
    pub keeps_names: bool,
    /// The selector of the first Gateway that was used.
    pub selector: Option<&'a Value>,
}

impl<'a> Edge<'a> {
    /// One for each name that both a VirtualService's `host` and a server of the Gateway take, those of the most
    /// specific servers first.
    pub fn bindings(&mut self, host: &Field<'a>, reference: &Field<'a>) -> Vec<Binding<'a>> {
        let own = host_name(host.peek().unwrap_or_default());
        let full_name = full_name(reference.peek().unwrap_or_default(), host.manifest);
        let (namespace, name) = full_name.split_once('/').unwrap_or_default();
        let Some(gateway) = self.input.find("Gateway", namespace, name) else {
            let parent = self.stand_in(ObjectKey::new(Kind::Gateway, namespace, name), reference);
            let server = Server { field: reference.clone(), protocol: Protocol::Http, number: None, port: None };
            return vec![Binding { server, gateway: full_name, parent, served: String::new(), name: own }];
        };
        self.report_other_selector(gateway);
        let mut bindings = Vec::new();
        for server in Server::all(gateway) {
            for served in server.hosts_for(&host.manifest.namespace) {
                let Some(name) = narrower(&own, &served).map(str::to_owned) else { continue };
                let parent = Parent::Gateway(server.port);
                bindings.push(Binding { server: server.clone(), gateway: full_name.clone(), parent, served, name });
            }
        }
        bindings.sort_by_key(|it| (it.served.starts_with('*') || it.served.is_empty(), Reverse(it.served.len())));
        bindings
    }

    /// The parent of the routes for a Gateway that is not in the input. It may have been private, or for HTTPS alone.
    fn stand_in(&self, gateway: ObjectKey, reference: &Field<'_>) -> Parent {
        if self.keeps_names {
            reference.note(format!(
                "the input has no {gateway}, so the routes name it too. They are served once it is imported, with \
                 --with-gateway and no VirtualService"
            ));
            return Parent::Shared(gateway);
        }
        let message = format!(
            "the input has no {gateway}, so all hosts are served on every port of yours, over plain HTTP too; add it, or \
             leave out --gateway"
        );
        reference.report(Impact::Exposure, message);
        Parent::Gateway(None)
    }

    fn report_other_selector(&mut self, gateway: &'a Manifest<'a>) {
        let first = *self.selector.get_or_insert(selector(gateway));
        if first != selector(gateway) {
            let message = "two of Istio's gateways now share one Gateway; if one was private, import each separately";
            gateway.get("spec").get("selector").report(Impact::Exposure, message);
        }
    }
}

/// Of two hosts, the one that the other covers.
pub fn narrower<'h>(one: &'h str, two: &'h str) -> Option<&'h str> {
    if covers(one, two) { Some(two) } else { covers(two, one).then_some(one) }
}

/// In lower case, and empty for `*`.
pub fn host_name(host: &str) -> String {
    if host == "*" { String::new() } else { host.to_ascii_lowercase() }
}
