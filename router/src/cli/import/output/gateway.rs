//! The Gateway that the routes attach to, its HTTPS listeners, and the redirects to them.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use serde_json::{Map, Value, json};

use crate::cli::import::field::Manifest;
use crate::cli::import::filters;
use crate::cli::import::input::Input;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action, Certificate, Parent, Rule, VirtualHost};
use crate::cli::import::selector::{Path, Place, Selector, Test};
use crate::config::resources::Kind;

/// The limit in Gateway API's CRD.
const MAX_LISTENERS: usize = 64;

#[derive(Clone, Debug)]
pub struct GatewayRef {
    /// `None` is the namespace of each route.
    pub(super) namespace: Option<String>,
    pub(super) name: String,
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
    /// Takes the namespace from the input, if none is given and the input has just one Gateway of the name.
    pub fn found_in(&self, input: &Input<'_>) -> Self {
        let same_name: Vec<_> = input.gateways().filter(|key| *key.name == *self.name).collect();
        match (&self.namespace, &*same_name) {
            (None, [only]) => Self { namespace: Some(only.namespace.to_string()), name: self.name.clone() },
            _ => self.clone(),
        }
    }
}

fn owners<'s, 'a>(virtual_hosts: &'s [VirtualHost<'a>]) -> impl Iterator<Item = &'a Manifest<'a>> + use<'s, 'a> {
    let at_edge = virtual_hosts.iter().filter(|vhost| matches!(vhost.parent, Parent::Gateway(_)));
    at_edge.flat_map(|vhost| vhost.rules.iter().map(|rule| rule.owner))
}

/// Says what the user's own Gateway must do.
pub fn report_tls(virtual_hosts: &[VirtualHost<'_>]) {
    for vhost in virtual_hosts {
        match (&vhost.certificate, vhost.rules.iter().find(|rule| rule.action.to_https.is_some())) {
            (Some(certificate), _) => certificate.origin.note(
                "not carried over; add --with-gateway, or give your Gateway an HTTPS listener with this certificate. \
                 On its HTTP listeners these routes are served too, with no redirect to HTTPS",
            ),
            (None, Some(rule)) => note_redirect(rule, "its redirect to HTTPS is not carried over; add --with-gateway"),
            (None, None) => {}
        }
    }
}

fn note_redirect(rule: &Rule<'_>, message: &str) {
    let forced = rule.owner.annotations().get("nginx.ingress.kubernetes.io/force-ssl-redirect");
    if forced.exists() { forced.note(message) } else { rule.origin.note(message) }
}

/// The Gateway and its grants; nothing if no route is for it. It also gives `gateway` a namespace if the routes have
/// several, and takes the certificates away that get no listener.
pub fn objects(virtual_hosts: &mut [VirtualHost<'_>], gateway: &mut GatewayRef) -> Vec<Value> {
    let Some(owner) = owners(virtual_hosts).next() else { return Vec::new() };
    let mut namespaces: BTreeSet<_> = owners(virtual_hosts).map(|owner| owner.namespace.clone()).collect();
    if namespaces.len() > 1 {
        gateway.namespace.get_or_insert_with(|| owner.namespace.clone());
    }
    let namespace = gateway.namespace.clone().unwrap_or_else(|| owner.namespace.clone());
    namespaces.insert(namespace.clone());
    let by_name = json!([{"key": "kubernetes.io/metadata.name", "operator": "In", "values": namespaces}]);
    let allowed = json!({"namespaces": {"from": "Selector", "selector": {"matchExpressions": by_name}}});
    let allowed = (namespaces.len() > 1).then_some(allowed);

    let certificates = certificates(virtual_hosts);
    let mut listeners =
        vec![compact(json!({"name": "http", "protocol": "HTTP", "port": 80, "allowedRoutes": allowed}))];
    let mut grants = BTreeMap::new();
    for (Certificate { hostname, namespace: home, secret, .. }, nth) in certificates.iter().zip(1..) {
        let reference = compact(json!({"name": secret, "namespace": Some(home).filter(|home| **home != namespace)}));
        listeners.push(compact(json!({
            "name": format!("https-{nth}"),
            "protocol": "HTTPS",
            "port": 443,
            "hostname": Some(hostname).filter(|hostname| !hostname.is_empty()),
            "tls": {"certificateRefs": [reference]},
            "allowedRoutes": allowed,
        })));
        let from = json!([{"group": Kind::Gateway.group(), "kind": "Gateway", "namespace": namespace}]);
        let spec = json!({"from": from, "to": [{"group": "", "kind": "Secret", "name": secret}]});
        let mut grant =
            plan::object(Kind::ReferenceGrant, owner, home, &format!("{secret}.for.{}", gateway.name), spec);
        grant["metadata"]["namespace"] = json!(home);
        if *home != namespace {
            grants.insert((home, secret), grant);
        }
    }
    let spec = json!({"gatewayClassName": "nodeway", "listeners": listeners});
    let mut object = plan::object(Kind::Gateway, owner, &namespace, &gateway.name, spec);
    object["metadata"] = compact(json!({
        "name": gateway.name,
        "namespace": gateway.namespace.as_ref().map_or(object["metadata"]["namespace"].take(), |it| json!(it)),
        "annotations": issuer(&certificates, &namespace),
    }));
    [object].into_iter().chain(grants.into_values()).collect()
}

/// The certificate of each HTTPS listener.
fn certificates<'a>(virtual_hosts: &mut [VirtualHost<'a>]) -> Vec<Certificate<'a>> {
    let mut all: Vec<Certificate<'a>> = Vec::new();
    for vhost in virtual_hosts {
        let Some(own) = &vhost.certificate else { continue };
        match all.iter().find(|other| other.hostname == own.hostname) {
            Some(other) if (&other.namespace, &other.secret) == (&own.namespace, &own.secret) => {}
            Some(other) => {
                own.origin.note(format!("not used: {} has a certificate for the same name", other.origin.manifest))
            }
            None if all.len() + 1 < MAX_LISTENERS => all.push(own.clone()),
            None => {
                own.origin.note(format!(
                    "not carried over: a Gateway has at most {MAX_LISTENERS} listeners; use a ListenerSet"
                ));
                vhost.certificate = None;
            }
        }
    }
    all
}

/// cert-manager's annotations, which on a Gateway apply to every certificate in its namespace. So they are carried over
/// only if all of those have the same.
fn issuer(certificates: &[Certificate<'_>], namespace: &str) -> Option<Value> {
    let fields = |certificate: &Certificate<'_>| {
        let all = certificate.origin.manifest.json["metadata"]["annotations"].as_object().into_iter().flatten();
        let own = all.filter(|(key, _)| key.starts_with("cert-manager.io/") || *key == "kubernetes.io/tls-acme");
        own.map(|(key, value)| (key.clone(), value.clone())).collect::<Map<_, _>>()
    };
    let local: Vec<_> = certificates.iter().filter(|certificate| certificate.namespace == namespace).collect();
    let shared = Some(fields(local.first()?)).filter(|first| local.iter().all(|other| fields(other) == *first))?;
    for certificate in local {
        for key in shared.keys() {
            certificate.origin.manifest.annotations().get(key).skip();
        }
    }
    Some(shared.into())
}

/// Gives a host that redirects to HTTPS its own rules on each port.
pub fn split_by_scheme(vhost: VirtualHost<'_>) -> Vec<VirtualHost<'_>> {
    let statuses: BTreeSet<_> = vhost.rules.iter().map(|rule| rule.action.to_https).collect();
    if statuses.iter().all(Option::is_none) {
        return vec![vhost];
    }
    let redirects = vhost.rules.iter().filter_map(|rule| {
        let filter = filters::redirect(json!({"scheme": "https", "statusCode": rule.action.to_https?}));
        Some(Rule { action: Action::redirect(Some(filter)), ..rule.clone() })
    });
    let mut redirects: Vec<_> = redirects.collect();
    if statuses.len() == 1 {
        redirects.truncate(1);
        redirects[0].selector = vhost.exclusive.clone().unwrap_or(Selector::new(Path::any()));
    }
    // Without a certificate here, TLS ends at a load balancer in front, which says so in a header.
    if vhost.certificate.is_none() {
        for rule in &mut redirects {
            rule.selector.add(Place::Header, "x-forwarded-proto", Test::OneOf(vec!["https".to_owned()]), true);
        }
    }
    let mut redirects = redirects.into_iter();
    let mut plain = Vec::new();
    for rule in &vhost.rules {
        if rule.action.to_https.is_some() {
            plain.extend(redirects.next());
        }
        if rule.action.to_https.is_none() || vhost.certificate.is_none() {
            plain.push(rule.clone());
        }
    }
    if vhost.certificate.is_none() {
        return vec![VirtualHost { rules: plain, ..vhost }];
    }
    let on_port = |port| VirtualHost { parent: Parent::Gateway(Some(port)), ..vhost.clone() };
    vec![on_port(443), VirtualHost { rules: plain, ..on_port(80) }]
}
