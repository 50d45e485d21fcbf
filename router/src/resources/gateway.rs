//! Gateways and GatewayClasses. What the router cannot do is kept as a reason, for the status to report.

use std::net::IpAddr;
use std::sync::Arc;

use super::document::Head;
use super::finding::{At, Report, SPEC};
use super::spec::{FromNamespaces, GatewayClassSpec, GatewaySpec, ListenerSpec, TlsMode};
use super::{GATEWAY_GROUP, Kind, Labels, Referent, Selector, values};

#[derive(Debug)]
pub struct Gateway {
    pub uid: Option<Box<str>>,
    pub class: Box<str>,
    pub listeners: Vec<GatewayListener>,
    pub addresses: Vec<IpAddr>,
    /// Why one of `spec.addresses` cannot be given.
    pub unsupported_address: Option<String>,
    pub has_parameters: bool,
    /// For the Gateway's Service.
    pub labels: Labels,
    pub annotations: Labels,
}

#[derive(Debug)]
pub struct GatewayListener {
    pub name: Box<str>,
    /// `namespace/gateway/listener`.
    pub id: Arc<str>,
    /// In lower case.
    pub hostname: Option<Box<str>>,
    pub port: u16,
    pub protocol: ListenerProtocol,
    pub certificates: Vec<Referent>,
    pub namespaces: AllowedNamespaces,
    /// The kinds of route that may attach, as the status lists them.
    pub kinds: Vec<Kind>,
    /// Entries of `allowedRoutes.kinds` that the listener cannot serve.
    pub invalid_kinds: Vec<String>,
    /// A setting that it would be unsafe to serve without.
    pub unsupported: Option<&'static str>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ListenerProtocol {
    Http,
    Https,
    Other(Box<str>),
}

#[derive(Debug)]
pub enum AllowedNamespaces {
    Same,
    All,
    Selected(Selector),
}

#[derive(Debug)]
pub struct GatewayClass {
    pub controller: Box<str>,
    pub has_parameters: bool,
}

pub(super) fn class(spec: GatewayClassSpec, _: &Head, _: &mut Report) -> GatewayClass {
    GatewayClass { controller: spec.controller_name.into(), has_parameters: spec.parameters_ref.is_some() }
}

pub(super) fn convert(spec: GatewaySpec, head: &Head, report: &mut Report) -> Gateway {
    if spec.listeners.is_empty() {
        report.error(SPEC.field("listeners"), "is required; add at least one listener");
    }
    let mut names = ahash::HashSet::default();
    let listeners = report.each(SPEC.field("listeners"), spec.listeners, |each, at, report| {
        if each.name.is_empty() || !names.insert(each.name.clone()) {
            report.error(at.field("name"), "must be a name that no other listener has");
        }
        let mut listener = listener(each, head, at, report);
        if spec.tls.frontend.is_some() && listener.protocol == ListenerProtocol::Https {
            listener.unsupported = Some("client certificates are not supported; remove spec.tls.frontend");
        }
        Some(listener)
    });
    let mut unsupported_address = None;
    let mut addresses = report.each(SPEC.field("addresses"), spec.addresses, |address, at, report| {
        if let Some(other) = address.r#type.filter(|kind| kind != "IPAddress") {
            unsupported_address = Some(format!("addresses of type {other:?} are not supported; use IPAddress"));
            return None;
        }
        if address.routability.is_some_and(|scope| !scope.is_empty()) {
            unsupported_address = Some("routability is not supported; remove it".to_owned());
        }
        report.accept(at.field("value"), values::address(&address.value.filter(|value| !value.is_empty())?))
    });
    addresses.sort_unstable();
    addresses.dedup();
    Gateway {
        uid: head.metadata.uid.as_deref().map(Into::into),
        class: spec.gateway_class_name.into(),
        listeners,
        addresses,
        unsupported_address,
        has_parameters: spec.infrastructure.parameters_ref.is_some(),
        labels: Labels::from(&spec.infrastructure.labels),
        annotations: Labels::from(&spec.infrastructure.annotations),
    }
}

fn listener(spec: ListenerSpec, Head { key, .. }: &Head, at: At<'_>, report: &mut Report) -> GatewayListener {
    let protocol = match &*spec.protocol {
        "HTTP" => ListenerProtocol::Http,
        "HTTPS" => ListenerProtocol::Https,
        other => ListenerProtocol::Other(other.into()),
    };
    if protocol == ListenerProtocol::Http && spec.tls.is_some() {
        report.error(at.field("tls"), "does not go with protocol HTTP; use HTTPS, or remove it");
    }
    let unsupported = if !spec.filters.requests.is_empty() {
        Some("listener filters are not supported; remove them")
    } else if spec.tls.as_ref().is_some_and(|tls| tls.mode == Some(TlsMode::Passthrough)) {
        Some("TLS passthrough is not supported; use `mode: Terminate`")
    } else {
        None
    };
    let certificates = spec.tls.iter().flat_map(|tls| &tls.certificate_refs).map(|secret| {
        let (group, kind) = (secret.group.as_deref().unwrap_or(""), secret.kind.as_deref().unwrap_or("Secret"));
        Referent::new(group, kind, secret.namespace.as_deref(), &secret.name, key)
    });
    let allowed = spec.allowed_routes;
    let namespaces = match (allowed.namespaces.from, allowed.namespaces.selector) {
        (None | Some(FromNamespaces::Same), _) => AllowedNamespaces::Same,
        (Some(FromNamespaces::All), _) => AllowedNamespaces::All,
        (Some(FromNamespaces::Selector), Some(selector)) => AllowedNamespaces::Selected(Selector::new(selector)),
        (Some(FromNamespaces::Selector), None) => {
            report.error(at.field("allowedRoutes").field("namespaces"), "`from: Selector` needs a `selector`; add one");
            AllowedNamespaces::Same
        }
    };
    let servable = match protocol {
        ListenerProtocol::Other(_) => &[][..],
        _ => &[Kind::HttpRoute, Kind::GrpcRoute, Kind::ExtendedHttpRoute],
    };
    let (mut kinds, mut invalid_kinds) =
        (if allowed.kinds.is_empty() { servable.to_vec() } else { Vec::new() }, Vec::new());
    for named in allowed.kinds {
        let group = named.group.as_deref().unwrap_or(GATEWAY_GROUP);
        match Kind::find(group, &named.kind).filter(|kind| servable.contains(kind)) {
            Some(kind) if kinds.contains(&kind) => {}
            Some(kind) => kinds.push(kind),
            None => invalid_kinds.push(format!("{group}/{}", named.kind)),
        }
    }
    GatewayListener {
        id: format!("{}/{}/{}", key.namespace, key.name, spec.name).into(),
        name: spec.name.into(),
        hostname: spec
            .hostname
            .and_then(|name| report.accept(at.field("hostname"), values::hostname(&name)))
            .map(Into::into),
        port: report.accept(at.field("port"), values::port(spec.port)).unwrap_or_default(),
        protocol,
        certificates: certificates.collect(),
        namespaces,
        kinds,
        invalid_kinds,
        unsupported,
    }
}
