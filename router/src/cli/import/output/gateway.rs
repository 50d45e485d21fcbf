//! The Gateway that the routes attach to.

use std::collections::BTreeSet;
use std::str::FromStr;

use itertools::Itertools;
use serde_json::{Map, Value, json};

use super::listeners;
use crate::cli::import::field::Manifest;
use crate::cli::import::input::Input;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Certificate, Parent, Stream, VirtualHost};
use crate::config::resources::Kind;

#[derive(Clone, Debug)]
pub struct GatewayRef {
    /// `None` is the namespace of each route.
    pub(super) namespace: Option<String>,
    pub(super) name: String,
}

impl Default for GatewayRef {
    fn default() -> Self {
        Self { namespace: None, name: "nodeway".to_owned() }
    }
}

impl FromStr for GatewayRef {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (namespace, name) = text.split_once('/').map_or((None, text), |(namespace, name)| (Some(namespace), name));
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
        if !namespace.into_iter().chain([name]).all(|part| !part.is_empty() && part.bytes().all(allowed)) {
            return Err("write NAME or NAMESPACE/NAME, in lower-case letters, digits, dashes and dots");
        }
        Ok(Self { namespace: namespace.map(str::to_owned), name: name.to_owned() })
    }
}

impl GatewayRef {
    /// An entry of the `parentRefs` of a route in the namespace `from`.
    pub(super) fn parent_ref(&self, parent: &Parent, from: &str) -> Value {
        compact(match parent {
            Parent::Gateway(port) => json!({"name": self.name, "namespace": self.namespace, "port": port}),
            Parent::Shared(key) => {
                json!({"name": key.name, "namespace": Some(&*key.namespace).filter(|own| *own != from)})
            }
            Parent::Service(to, port) => json!({"group": "", "kind": "Service", "name": to.name, "port": port}),
        })
    }

    /// A VirtualService that is imported alone names its Istio Gateway, and counts on listeners that are made for that.
    pub fn note_if_named_as_istios(&self, input: &Input<'_>) {
        let is_same =
            |it: &&Manifest<'_>| it.name == self.name && self.namespace.iter().all(|own| *own == it.namespace);
        for gateway in input.all("Gateway").filter(is_same) {
            gateway.get("spec").note(
                "the new Gateway has its name, so a VirtualService that is imported apart would be served on every \
                 port, and past any redirect; for those, import this Gateway alone and without --gateway",
            );
        }
    }

    /// Takes the namespace from the input, if none is given and the input has just one Gateway of the name.
    pub fn found_in(&self, input: &Input<'_>) -> Self {
        let same_name: Vec<_> = input.gateways.iter().filter(|key| *key.name == *self.name).collect();
        match (&self.namespace, &*same_name) {
            (None, [only]) => Self { namespace: Some(only.namespace.to_string()), name: self.name.clone() },
            _ => self.clone(),
        }
    }
}

/// The Gateway and its grants; nothing if no route is for it. It also gives `gateway` a namespace if the routes have
/// several, and takes away what gets no listener.
pub fn objects<'a>(
    virtual_hosts: &mut Vec<VirtualHost<'a>>,
    streams: &mut Vec<Stream<'a>>,
    gateway: &mut GatewayRef,
) -> Vec<Value> {
    let listeners = listeners::of(virtual_hosts, streams);
    let at_edge = || virtual_hosts.iter().filter(|vhost| matches!(vhost.parent, Parent::Gateway(_)));
    let mut owners: Vec<_> = at_edge().flat_map(|vhost| &vhost.rules).map(|rule| rule.owner).collect();
    owners.extend(streams.iter().map(|stream| stream.origin.manifest));
    let Some(&owner) = owners.first() else { return Vec::new() };
    owners.extend(at_edge().map(|vhost| vhost.origin.manifest));
    let mut namespaces: BTreeSet<_> = owners.iter().map(|owner| owner.namespace.clone()).collect();
    if namespaces.len() > 1 {
        gateway.namespace.get_or_insert_with(|| owner.namespace.clone());
    }
    let namespace = gateway.namespace.clone().unwrap_or_else(|| owner.namespace.clone());
    namespaces.insert(namespace.clone());

    let mut written = listeners::to_json(&listeners, &namespace);
    if namespaces.len() > 1 {
        for listener in &mut written {
            listener["allowedRoutes"] = listeners::allowed_routes(&namespaces);
        }
    }
    let certificates: Vec<_> = listeners.iter().filter_map(|listener| listener.certificate.as_ref()).collect();
    let grants = listeners::grants(&listeners, owner, &namespace, &gateway.name);
    let spec = json!({"gatewayClassName": "nodeway", "listeners": written});
    let mut object = plan::object(Kind::Gateway, owner, &namespace, &gateway.name, spec);
    object["metadata"] = compact(json!({
        "name": gateway.name,
        "namespace": gateway.namespace.as_ref().map_or(object["metadata"]["namespace"].take(), |it| json!(it)),
        "annotations": issuer(&certificates, &namespace),
    }));
    [object].into_iter().chain(grants).collect()
}

/// cert-manager's annotations, which on a Gateway apply to every certificate in its namespace. So they are carried over
/// only if all of those have the same.
fn issuer(certificates: &[&Certificate<'_>], namespace: &str) -> Option<Value> {
    let fields = |certificate: &Certificate<'_>| {
        let all = certificate.origin.manifest.json["metadata"]["annotations"].as_object().into_iter().flatten();
        let own = all.filter(|(key, _)| key.starts_with("cert-manager.io/") || *key == "kubernetes.io/tls-acme");
        own.map(|(key, value)| (key.clone(), value.clone())).collect::<Map<_, _>>()
    };
    // cert-manager passes over a listener with no hostname.
    let local: Vec<_> = certificates.iter().filter(|it| it.namespace == namespace && !it.hostname.is_empty()).collect();
    let shared = local.iter().map(|certificate| fields(certificate)).all_equal_value().ok()?;
    for certificate in local {
        for key in shared.keys() {
            certificate.origin.manifest.annotations().get(key).skip();
        }
    }
    Some(shared.into())
}
