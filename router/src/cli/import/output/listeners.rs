//! The listeners that the hosts and streams need, without those that would conflict, and their JSON.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, ANY_NAMESPACE, Certificate, Parent, SharedHost, Stream, VirtualHost};
use crate::cli::import::validate;
use crate::config::resources::Kind;

/// The limit in Gateway API's CRD.
const MAX_LISTENERS: usize = 64;

pub struct Listener<'a> {
    pub protocol: &'static str,
    pub port: u16,
    /// Empty for any host.
    pub hostname: String,
    pub certificate: Option<Certificate<'a>>,
    origin: Field<'a>,
}

impl<'a> Listener<'a> {
    fn plain(protocol: &'static str, port: u16, origin: &Field<'a>) -> Self {
        Self { protocol, port, hostname: String::new(), certificate: None, origin: origin.clone() }
    }

    fn certified(protocol: &'static str, port: u16, certificate: &Certificate<'a>) -> Self {
        let Certificate { hostname, origin, .. } = certificate.clone();
        Self { protocol, port, hostname, certificate: Some(certificate.clone()), origin }
    }

    fn of_stream(stream: &Stream<'a>) -> Self {
        match (&stream.certificate, &stream.server_name) {
            (Some(certificate), _) => Self::certified("TLS", stream.port, certificate),
            (None, Some(name)) => Self { hostname: name.clone(), ..Self::plain("TLS", stream.port, &stream.origin) },
            (None, None) => Self::plain("TCP", stream.port, &stream.origin),
        }
    }

    fn uses_sni(&self) -> bool {
        matches!(self.protocol, "HTTPS" | "TLS")
    }

    fn secret(&self) -> Option<(&str, &str)> {
        self.certificate.as_ref().map(|it| (it.namespace.as_str(), it.secret.as_str()))
    }
}

/// Takes away what gets no listener, so that it is not served on one of another protocol.
pub fn of<'a>(virtual_hosts: &mut Vec<VirtualHost<'a>>, streams: &mut Vec<Stream<'a>>) -> Vec<Listener<'a>> {
    let mut all = Vec::new();
    for mut vhost in std::mem::take(virtual_hosts) {
        let mut is_served = true;
        if let Parent::Gateway(port) = vhost.parent {
            if port.is_none() || vhost.certificate.is_none() {
                is_served = admit(&mut all, Listener::plain("HTTP", port.unwrap_or(80), &vhost.origin));
            }
            if let Some(certificate) = &vhost.certificate {
                let has_listener = admit(&mut all, Listener::certified("HTTPS", port.unwrap_or(443), certificate));
                if !has_listener {
                    vhost.certificate = None;
                    is_served &= port.is_none();
                }
            }
        }
        if is_served {
            virtual_hosts.push(vhost);
        }
    }
    for stream in std::mem::take(streams) {
        let has_listener = admit(&mut all, Listener::of_stream(&stream));
        if has_listener {
            streams.push(stream);
        }
    }
    all
}

pub fn of_shared<'a>(hosts: &[SharedHost<'a>]) -> Vec<Listener<'a>> {
    let mut all = Vec::new();
    for SharedHost { origin, port, hostname, certificate, .. } in hosts {
        let listener = match certificate {
            Some(certificate) => Listener::certified("HTTPS", *port, certificate),
            None => Listener { hostname: hostname.clone(), ..Listener::plain("HTTP", *port, origin) },
        };
        admit(&mut all, listener);
    }
    all
}

/// Whether `all` has a listener that can stand for `new` afterwards. Reports why not.
fn admit<'a>(all: &mut Vec<Listener<'a>>, new: Listener<'a>) -> bool {
    let secret_error = new.secret().and_then(|(namespace, name)| validate::name_error(namespace, name));
    let shares_clients = |old: &&Listener<'a>| {
        let differ_by_name = old.uses_sni() && new.uses_sni() || [old.protocol, new.protocol] == ["HTTP"; 2];
        old.port == new.port && (old.hostname == new.hostname || !differ_by_name)
    };
    let refusal = match all.iter().find(shares_clients) {
        _ if let Some(why) = validate::hostname_error(&new.hostname).or(secret_error) => {
            format!("gets no listener: {why}")
        }
        Some(old) if old.protocol != new.protocol || old.certificate.is_some() != new.certificate.is_some() => {
            format!("not served on port {}, where {} has {}", old.port, old.origin.manifest, old.protocol)
        }
        Some(old) => {
            if old.secret() != new.secret() {
                new.origin.warn(format!("not used: {} has a certificate for the same name", old.origin.manifest));
            }
            return true;
        }
        None if all.len() < MAX_LISTENERS => {
            all.push(new);
            return true;
        }
        None => format!("not carried over: a Gateway has at most {MAX_LISTENERS} listeners; use a ListenerSet"),
    };
    new.origin.warn(refusal);
    false
}

/// Without their `allowedRoutes`. `namespace` is the Gateway's.
pub fn to_json(listeners: &[Listener<'_>], namespace: &str) -> Vec<Value> {
    let listener = |(index, own): (usize, &Listener<'_>)| {
        compact(json!({
            "name": name(own, &listeners[..index]),
            "protocol": own.protocol,
            "port": own.port,
            "hostname": Some(&own.hostname).filter(|hostname| !hostname.is_empty()),
            "tls": tls(own, namespace),
        }))
    };
    listeners.iter().enumerate().map(listener).collect()
}

fn name(listener: &Listener<'_>, earlier: &[Listener<'_>]) -> String {
    let protocol = listener.protocol.to_ascii_lowercase();
    match (listener.protocol, listener.port) {
        ("HTTP", port) if !listener.hostname.is_empty() => format!("{protocol}-{port}-{}", earlier.len() + 1),
        ("HTTP", 80) => protocol,
        ("HTTP" | "TCP", port) => format!("{protocol}-{port}"),
        _ => format!("{protocol}-{}", earlier.iter().filter(|it| it.protocol == listener.protocol).count() + 1),
    }
}

/// `namespace` is the Gateway's.
fn tls(listener: &Listener<'_>, namespace: &str) -> Value {
    let reference = |Certificate { namespace: home, secret, .. }: &Certificate<'_>| {
        compact(json!({"name": secret, "namespace": Some(home).filter(|home| *home != namespace)}))
    };
    let references = Vec::from_iter(listener.certificate.iter().map(reference));
    let mode = if references.is_empty() { "Passthrough" } else { "Terminate" };
    compact(json!({"mode": (listener.protocol == "TLS").then_some(mode), "certificateRefs": references}))
}

pub fn allowed_routes(namespaces: &BTreeSet<String>) -> Value {
    const LABEL: &str = "kubernetes.io/metadata.name";
    if namespaces.contains(ANY_NAMESPACE) {
        return json!({"namespaces": {"from": "All"}});
    }
    // `In` needs a value. Every namespace has the label, so `DoesNotExist` selects none.
    let operator = if namespaces.is_empty() { "DoesNotExist" } else { "In" };
    let by_name = compact(json!({"key": LABEL, "operator": operator, "values": namespaces}));
    json!({"namespaces": {"from": "Selector", "selector": {"matchExpressions": [by_name]}}})
}

/// The ReferenceGrants for the Secrets that the Gateway `namespace/name` uses in other namespaces.
pub fn grants(listeners: &[Listener<'_>], owner: &Manifest<'_>, namespace: &str, name: &str) -> Vec<Value> {
    let secrets = listeners.iter().filter_map(Listener::secret).filter(|(home, _)| *home != namespace);
    let grant = |(home, secret): (&str, &str)| {
        let from = json!([{"group": Kind::Gateway.group(), "kind": "Gateway", "namespace": namespace}]);
        let spec = json!({"from": from, "to": [{"group": "", "kind": "Secret", "name": secret}]});
        let mut grant = plan::object(Kind::ReferenceGrant, owner, home, &format!("{secret}.for.{name}"), spec);
        grant["metadata"]["namespace"] = json!(home);
        grant
    };
    BTreeSet::from_iter(secrets).into_iter().map(grant).collect()
}
