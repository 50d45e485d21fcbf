//! Gateways, ListenerSets and GatewayClasses. Unsupported settings are recorded, so that the status can report them.

use std::net::IpAddr;

use super::schema::{
    FromNamespaces, GatewayClassSpec, GatewaySpec, ListenerSetSpec, ListenerSpec, RouteNamespacesSpec, TlsMode,
};
use super::{
    AllowedNamespaces, At, ClientCheck, GATEWAY_GROUP, GatewayListener, Head, Kind, Labels, Listeners, ObjectKey,
    PerPort, Referent, Selector, edge, values,
};
use crate::routing::snapshot::{ListenerProtocol, TrustedProxies};

#[derive(Debug)]
pub struct Gateway {
    pub uid: Option<Box<str>>,
    pub class: Box<str>,
    pub listeners: Listeners,
    /// The namespaces that may add ListenerSets. `None` allows none.
    pub allowed_sets: Option<AllowedNamespaces>,
    pub proxies: TrustedProxies,
    /// The one that backends are shown.
    pub client_certificate: Option<Referent>,
    /// They apply to HTTPS listeners only.
    pub client_checks: PerPort<ClientCheck>,
    pub addresses: Vec<IpAddr>,
    /// Why one of `spec.addresses` cannot be given.
    pub unsupported_address: Option<String>,
    pub has_parameters: bool,
    /// For the Gateway's Service.
    pub labels: Labels,
    pub annotations: Labels,
}

impl Gateway {
    pub fn class_key(&self) -> ObjectKey {
        ObjectKey::new(Kind::GatewayClass, "", &self.class)
    }

    /// The ConfigMaps and the Secret that its `spec.tls` names.
    pub fn references(&self) -> impl Iterator<Item = &ObjectKey> {
        let authorities = self.client_checks.all().flat_map(|check| &check.authorities);
        authorities.chain(&self.client_certificate).filter_map(Referent::key)
    }
}

#[derive(Debug)]
pub struct ListenerSet {
    pub parent: Referent,
    pub listeners: Listeners,
}

#[derive(Debug)]
pub struct GatewayClass {
    pub controller: Box<str>,
    pub has_parameters: bool,
}

pub(super) fn class(spec: GatewayClassSpec, _: &Head, _: At<'_>) -> GatewayClass {
    GatewayClass { controller: spec.controller_name.into(), has_parameters: spec.parameters_ref.is_some() }
}

pub(super) fn convert(spec: GatewaySpec, head: &Head, at: At<'_>) -> Gateway {
    let listeners = listeners(spec.listeners, head, at);
    let client_checks = edge::client_checks(spec.tls.frontend, &head.key, at.field("tls").field("frontend"));
    let proxies = edge::proxies(&spec.infrastructure.annotations, at.field("infrastructure").field("annotations"));
    let client_certificate = spec.tls.backend.client_certificate_ref;
    let allowed_sets =
        namespaces(spec.allowed_listeners.namespaces, FromNamespaces::None, at.field("allowedListeners"));
    let mut unsupported_address = None;
    let mut addresses = at.field("addresses").each(spec.addresses, |address, at| {
        if let Some(other) = address.r#type.filter(|kind| kind != "IPAddress") {
            unsupported_address = Some(format!("addresses of type {other:?} are not supported; use IPAddress"));
            return None;
        }
        if address.routability.is_some_and(|scope| !scope.is_empty()) {
            unsupported_address = Some("routability is not supported; remove it".to_owned());
        }
        at.field("value").accept(values::address(&address.value.filter(|value| !value.is_empty())?))
    });
    addresses.sort_unstable();
    addresses.dedup();
    Gateway {
        uid: head.metadata.uid.as_deref().map(Into::into),
        class: spec.gateway_class_name.into(),
        listeners: Listeners::new(listeners),
        allowed_sets,
        proxies,
        client_certificate: client_certificate.map(|secret| Referent::named(&secret, Kind::Secret, &head.key)),
        client_checks,
        addresses,
        unsupported_address,
        has_parameters: spec.infrastructure.parameters_ref.is_some(),
        labels: Labels::from(&spec.infrastructure.labels),
        annotations: Labels::from(&spec.infrastructure.annotations),
    }
}

pub(super) fn set(
    ListenerSetSpec { parent_ref: to, listeners: specs }: ListenerSetSpec,
    head: &Head,
    at: At<'_>,
) -> ListenerSet {
    if to.name.is_empty() {
        at.field("parentRef").field("name").error("is required; name the Gateway");
    }
    let parent = Referent::named(&to, Kind::Gateway, &head.key);
    let mut listeners = listeners(specs, head, at);
    let own = &head.key;
    let gateway = parent.key().unwrap_or(own);
    for each in &mut listeners {
        each.id = format!("{}/{}/{}:{}:{}", gateway.namespace, gateway.name, own.namespace, own.name, each.name).into();
    }
    ListenerSet { parent, listeners: Listeners::new(listeners) }
}

fn listeners(specs: Vec<ListenerSpec>, head: &Head, at: At<'_>) -> Vec<GatewayListener> {
    if specs.is_empty() {
        at.field("listeners").error("is required; add at least one listener");
    }
    let mut names = ahash::HashSet::default();
    at.field("listeners").each(specs, |each, at| {
        let is_new = names.insert(each.name.clone());
        if each.name.is_empty() || !is_new {
            at.field("name").error("must be a name that no other listener has");
        }
        Some(listener(each, head, at))
    })
}

fn namespaces(spec: RouteNamespacesSpec, default: FromNamespaces, at: At<'_>) -> Option<AllowedNamespaces> {
    Some(match (spec.from.unwrap_or(default), spec.selector) {
        (FromNamespaces::None, _) => return None,
        (FromNamespaces::Same, _) => AllowedNamespaces::Same,
        (FromNamespaces::All, _) => AllowedNamespaces::All,
        (FromNamespaces::Selector, Some(selector)) => AllowedNamespaces::Selected(Selector::new(selector)),
        (FromNamespaces::Selector, None) => {
            at.field("namespaces").error("`from: Selector` needs a `selector`; add one");
            AllowedNamespaces::Same
        }
    })
}

fn listener(spec: ListenerSpec, Head { key, .. }: &Head, at: At<'_>) -> GatewayListener {
    let is_passthrough = spec.tls.as_ref().is_some_and(|tls| tls.mode == Some(TlsMode::Passthrough));
    let protocol = match &*spec.protocol {
        "HTTP" => ListenerProtocol::Http,
        "HTTPS" => ListenerProtocol::Https,
        "TLS" if is_passthrough => ListenerProtocol::Passthrough,
        "TLS" => ListenerProtocol::Tls,
        "TCP" => ListenerProtocol::Tcp,
        other => ListenerProtocol::Other(other.into()),
    };
    if protocol == ListenerProtocol::Http && spec.tls.is_some() {
        at.field("tls").error("does not go with protocol HTTP; use HTTPS, or remove it");
    }
    for (field, is_set) in [("tls", spec.tls.is_some()), ("hostname", spec.hostname.is_some())] {
        if is_set && protocol == ListenerProtocol::Tcp {
            at.field(field).error("does not go with protocol TCP; use TLS, or remove it");
        }
    }
    let unsupported = if !spec.filters.requests.is_empty() {
        Some("listener filters are not supported; remove them")
    } else if is_passthrough && protocol == ListenerProtocol::Https {
        Some("HTTPS cannot be passed through; use `protocol: TLS`, or `mode: Terminate`")
    } else {
        None
    };
    let certificates =
        spec.tls.iter().flat_map(|tls| &tls.certificate_refs).map(|it| Referent::named(it, Kind::Secret, key));
    let allowed = spec.allowed_routes;
    let at_allowed = at.field("allowedRoutes");
    let namespaces = namespaces(allowed.namespaces, FromNamespaces::Same, at_allowed).unwrap_or_else(|| {
        at_allowed.field("namespaces").field("from").error("must be Same, All or Selector");
        AllowedNamespaces::Same
    });
    let servable = match protocol {
        ListenerProtocol::Other(_) => &[][..],
        ListenerProtocol::Http | ListenerProtocol::Https => {
            &[Kind::HttpRoute, Kind::GrpcRoute, Kind::ExtendedHttpRoute]
        }
        ListenerProtocol::Tls | ListenerProtocol::Passthrough => &[Kind::TlsRoute],
        ListenerProtocol::Tcp => &[Kind::TcpRoute],
    };
    let mut kinds = if allowed.kinds.is_empty() { servable.to_vec() } else { Vec::new() };
    let mut invalid_kinds = Vec::new();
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
        owner: key.clone(),
        name: spec.name.into(),
        hostname: spec.hostname.and_then(|name| at.field("hostname").accept(values::hostname(&name))).map(Into::into),
        port: at.field("port").accept(values::port(spec.port)).unwrap_or_default(),
        protocol,
        certificates: certificates.collect(),
        namespaces,
        kinds,
        invalid_kinds,
        unsupported,
    }
}
