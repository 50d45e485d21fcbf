//! Decides which tables a route joins through one of its `parentRefs`.

use std::sync::Arc;

use arcstr::ArcStr;
use itertools::Itertools;

use super::backends::{BACKEND_KINDS, covers_rule};
use super::linker::Linker;
use super::problem::listing;
use super::{Problem, Reason, gateways};
use crate::config::resources::{
    AllowedNamespaces, GatewayListener, Kind, Listeners, ObjectKey, ParentRef, Port, Referent, Resource, Route,
    ServiceType,
};
use crate::protocol::hostname_matches;
use crate::routing::{EndpointSetId, RouteId};

const PARENT_KINDS: [Kind; 5] =
    [Kind::Gateway, Kind::ListenerSet, Kind::Service, Kind::HttpRoute, Kind::ExtendedHttpRoute];
/// The parents that have listeners. A TLSRoute or a TCPRoute can have no others.
pub const LISTENER_KINDS: [Kind; 2] = [Kind::Gateway, Kind::ListenerSet];

/// Names a table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Slot {
    /// A Service's port, for all callers or those in one other namespace.
    Port {
        endpoint_set: EndpointSetId,
        consumer: Option<ArcStr>,
    },
    Host {
        listener: ArcStr,
        hostname: Option<ArcStr>,
    },
    /// A route's own rules, for the routes that delegate to it.
    Child(Arc<RouteId>),
}

pub enum Attachment {
    Attached(Vec<Slot>),
    Refused(Problem),
    /// The parent is not ours to speak for, so only a route of our own kind gets a status for it.
    Foreign(Option<Problem>),
}

impl Linker<'_> {
    pub fn attach(&self, route: &Resource<Route>, parent: &ParentRef) -> Attachment {
        let ours = |gateway| gateways::ours(self.store, self.options.mode, gateway);
        let slots = match &parent.to {
            // A mesh may serve such a route on a Service.
            Referent::Known(key) if route.meta.key.kind.is_stream() && !LISTENER_KINDS.contains(&key.kind) => {
                let message = parent.to.mismatch(&LISTENER_KINDS);
                return Attachment::Foreign(Some(Problem::warning(Reason::InvalidKind, message)));
            }
            Referent::Known(key) if key.kind == Kind::Service => {
                if !self.options.route_selector.selects(|label| route.spec.labels.get(label)) {
                    return Attachment::Foreign(None);
                }
                self.onto_service(route, parent, key)
            }
            Referent::Known(key) if LISTENER_KINDS.contains(&key.kind) && self.store.get(key).is_none() => {
                return Attachment::Foreign(Some(Problem::missing(Reason::NoMatchingParent, key)));
            }
            Referent::Known(key) if key.kind == Kind::Gateway => {
                let Some(gateway) = ours(key) else { return Attachment::Foreign(None) };
                self.onto_listeners(route, parent, key, &gateway.spec.listeners)
            }
            Referent::Known(key) if key.kind == Kind::ListenerSet => {
                let found = self.store.sets.get(key).and_then(|set| Some((set, ours(set.spec.parent.key()?)?)));
                let Some((set, gateway)) = found else { return Attachment::Foreign(None) };
                match gateways::refusal(self.store, gateway, set) {
                    Some(problem) => Err(Problem { reason: Reason::NoMatchingParent, ..problem }),
                    None => self.onto_listeners(route, parent, key, &set.spec.listeners),
                }
            }
            Referent::Known(key) if PARENT_KINDS.contains(&key.kind) => self.onto_route(route, parent, key),
            other => {
                // Kinds of other projects may be parents too, but one of ours in the wrong group is a slip.
                let slip = !matches!(other, Referent::Foreign(key) if Kind::named(&key.kind).is_none());
                let problem = if slip { Problem::error } else { Problem::warning };
                return Attachment::Foreign(Some(problem(Reason::InvalidKind, other.mismatch(&PARENT_KINDS))));
            }
        };
        slots.map_or_else(Attachment::Refused, Attachment::Attached)
    }

    fn onto_service(&self, route: &Resource<Route>, parent: &ParentRef, key: &ObjectKey) -> Result<Vec<Slot>, Problem> {
        let service = &self.store.services.require(key, Reason::NoMatchingParent)?.spec;
        if service.r#type != ServiceType::Virtual {
            let message = format!("{key} has no ClusterIP for callers to dial, so it cannot be a parent");
            return Err(Problem::error(Reason::UnsupportedValue, message));
        }
        let unnamed = parent.port.is_none() && parent.section.is_none();
        let chosen = |port: &&Port| match unnamed {
            true => port.says_http,
            false => selects(parent, &port.name, port.number),
        };
        let consumer = (route.meta.key.namespace != key.namespace).then(|| route.meta.key.namespace.clone());
        let endpoint_sets =
            service.ports.iter().filter(chosen).filter_map(|port| self.endpoint_sets.id(key, port.number));
        let slots: Vec<_> =
            endpoint_sets.map(|endpoint_set| Slot::Port { endpoint_set, consumer: consumer.clone() }).collect();
        if slots.is_empty() {
            return Err(Problem::error(Reason::NoMatchingParent, no_port_message(key, &service.ports, unnamed)));
        }
        Ok(slots)
    }

    fn onto_listeners(
        &self,
        route: &Resource<Route>,
        parent: &ParentRef,
        gateway: &ObjectKey,
        all: &Listeners,
    ) -> Result<Vec<Slot>, Problem> {
        let onto = |listeners| self.onto_any_of(listeners, route, parent, gateway, all);
        if let Some(name) = &parent.section {
            return onto(all.named(name).collect());
        }
        // Only these can take a route that has hostnames. If none does, the reason is found among all listeners.
        let sharing = route.spec.hostnames.iter().flat_map(|hostname| all.intersecting(hostname));
        let sharing: Vec<_> = sharing.unique_by(|listener| std::ptr::from_ref(*listener)).collect();
        if !sharing.is_empty()
            && let Ok(slots) = onto(sharing)
        {
            return Ok(slots);
        }
        onto(all.iter().map(Arc::as_ref).collect())
    }

    fn onto_any_of(
        &self,
        mut listeners: Vec<&GatewayListener>,
        route: &Resource<Route>,
        parent: &ParentRef,
        gateway: &ObjectKey,
        all: &Listeners,
    ) -> Result<Vec<Slot>, Problem> {
        let own = &route.meta.key;
        listeners.retain(|listener| selects(parent, &listener.name, listener.port));
        if listeners.is_empty() {
            let known = listing(all.iter().map(|listener| format!("{} on port {}", listener.name, listener.port)));
            let message = format!("{gateway} has no such listener; it has: {known}");
            return Err(Problem::error(Reason::NoMatchingParent, message));
        }
        listeners.retain(|listener| listener.kinds.contains(&own.kind));
        if listeners.is_empty() {
            let message = format!("{gateway} does not take kind {} there; see its allowedRoutes.kinds", own.kind);
            return Err(Problem::error(Reason::NotAllowedByListeners, message));
        }
        let by_label = listeners.iter().any(|listener| matches!(listener.namespaces, AllowedNamespaces::Selected(_)));
        listeners.retain(|listener| self.store.admits(&listener.namespaces, gateway, &own.namespace));
        if listeners.is_empty() {
            let message =
                format!("{gateway} takes no routes from namespace {}; see its allowedRoutes.namespaces", own.namespace);
            let unlabelled = by_label && self.store.namespace_labels(&own.namespace).is_none();
            let problem = if unlabelled { Problem::warning } else { Problem::error };
            return Err(problem(Reason::NotAllowedByListeners, message));
        }

        // A request has passed the listener's hostname before it meets the tables, so those go by the route's own.
        let mut slots = Vec::new();
        for listener in &listeners {
            let slot = |hostname| Slot::Host { listener: listener.id.clone(), hostname };
            if route.spec.hostnames.is_empty() {
                slots.push(slot(None));
            }
            let is_shared = |name: &&ArcStr| listener.hostname.as_ref().is_none_or(|own| intersect(own, name));
            slots.extend(route.spec.hostnames.iter().filter(is_shared).map(|name| slot(Some(name.clone()))));
        }
        if slots.is_empty() {
            let known = listing(listeners.iter().filter_map(|listener| listener.hostname.as_ref()));
            let message = format!("{gateway} serves none of the route's hostnames; it serves: {known}");
            return Err(Problem::error(Reason::NoMatchingListenerHostname, message));
        }
        Ok(slots)
    }

    fn onto_route(&self, route: &Resource<Route>, parent: &ParentRef, key: &ObjectKey) -> Result<Vec<Slot>, Problem> {
        let kind = route.meta.key.kind;
        if !BACKEND_KINDS.contains(&kind) {
            let message =
                format!("no route can delegate to a {kind}; name a Gateway or a Service, or use an HTTPRoute");
            return Err(Problem::warning(Reason::InvalidKind, message));
        }
        let rules = self.require_route(key, Reason::NoMatchingParent)?.spec.rules.iter();
        let mut backends = rules.filter(|rule| covers_rule(parent, rule)).flat_map(|rule| &rule.backends);
        if backends.any(|backend| backend.reference.to.key() == Some(&route.meta.key)) {
            return Ok(vec![Slot::Child(Arc::new(route.meta.key.clone()))]);
        }
        let message = format!("{key} does not delegate to this route; name this route in a backendRef there");
        Err(Problem::warning(Reason::NoMatchingParent, message))
    }
}

/// Says why a route takes none of a Service's `ports`. `unnamed` is whether its parentRef names no port.
fn no_port_message(service: &ObjectKey, ports: &[Port], unnamed: bool) -> String {
    if let ([Port { number, .. }], true) = (ports, unnamed) {
        return format!(
            "port {number}, the only port of {service}, is not routed: its appProtocol or name says that it is not \
             plain HTTP; if it is, set `port: {number}` here, or `appProtocol: http` on the port"
        );
    }
    let what = if unnamed { "no port whose name or appProtocol says HTTP" } else { "no such TCP port" };
    format!("{service} has {what}; set `port` to one of: {}", listing(ports.iter().map(|port| port.number)))
}

fn selects(parent: &ParentRef, name: &str, port: u16) -> bool {
    parent.section.as_deref().is_none_or(|section| section == name) && parent.port.is_none_or(|wanted| wanted == port)
}

/// Whether some host matches both. Either may be a wildcard.
fn intersect(one: &str, other: &str) -> bool {
    one == other || hostname_matches(one, other) || hostname_matches(other, one)
}
