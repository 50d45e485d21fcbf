//! Decides which of our Gateways' listeners are served, with which certificates and on which sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ahash::HashMap;

use super::claims::{Claims, Reservation};
use super::listener_sets::{self, ResolvedSet};
use super::listeners::{ListenerState, rejection};
use super::store::{Shared, Store};
use super::target_ports::{Claim, MAX_PER_NAMESPACE, RANGE, TargetPorts};
use super::{CONTROLLER_NAME, DEFAULT_CLASS, Mode, Problem, Reason, certificates};
use crate::config::resources::{Gateway, GatewayListener, Kind, ObjectKey, Port, Resource, Service};
use crate::routing::snapshot::PortOptions;

#[derive(Default)]
pub struct Gateways {
    resolved: HashMap<ObjectKey, Resolved>,
    pub target_ports: TargetPorts,
}

pub struct Resolved {
    pub gateway: Shared<Gateway>,
    /// Why none of its listeners is served.
    pub rejected: Option<Problem>,
    /// In a cluster, the Service that exposes the Gateway.
    pub service: Option<Shared<Service>>,
    /// One for each of `spec.listeners`.
    pub listeners: Vec<ListenerState>,
    /// The ListenerSets that name this Gateway, whether or not it allows them.
    pub sets: Vec<ResolvedSet>,
    /// What its listeners that are not served keep, on each socket that they would have had.
    pub reserved: Vec<(SocketAddr, Reservation)>,
    /// Without `clients`, which each listener has.
    pub options: PortOptions,
    /// Why its client certificate cannot be used. Backends are then sent none.
    pub unresolved_identity: Option<Problem>,
}

pub fn is_ours(store: &Store, mode: Mode, gateway: &Gateway) -> bool {
    match store.classes.get(&class_key(gateway)) {
        Some(class) => *class.spec.controller == *CONTROLLER_NAME,
        None => mode == Mode::Files && *gateway.class == *DEFAULT_CLASS,
    }
}

pub fn class_key(gateway: &Gateway) -> ObjectKey {
    ObjectKey::new(Kind::GatewayClass, "", &gateway.class)
}

/// The addresses that a Gateway in files binds.
pub fn file_addresses(gateway: &Gateway) -> Vec<IpAddr> {
    if gateway.addresses.is_empty() { vec![Ipv4Addr::LOCALHOST.into()] } else { gateway.addresses.clone() }
}

impl Gateways {
    /// The Gateways after a change. Only who holds each target port carries over from `self`.
    pub fn resolve(&self, store: &Store, mode: Mode) -> Self {
        let ours = store.gateways.all().filter(|gateway| is_ours(store, mode, &gateway.spec));
        let mut all: Vec<_> = ours.map(|gateway| Resolved::new(gateway, store, mode)).collect();
        // In files the oldest Gateway wins a contested socket. In a cluster the Service's age is the last tie-break.
        let age = |each: &Resolved| each.service.as_ref().map(|service| service.meta.created);
        all.sort_unstable_by(|a, b| (age(a), a.gateway.meta.seniority()).cmp(&(age(b), b.gateway.meta.seniority())));
        let target_ports = self.target_ports.settle(all.iter().flat_map(Resolved::claims));
        let mut held = HashMap::<_, usize>::default();
        for claim in all.iter().flat_map(Resolved::claims).filter(|claim| target_ports.holds(claim)) {
            *held.entry(claim.namespace).or_default() += 1;
        }
        let mut claims = Claims::default();
        for resolved in &mut all {
            let in_namespace = held.get(&resolved.gateway.meta.key.namespace).copied().unwrap_or(0);
            resolved.claim_sockets(&mut claims, mode, &target_ports, in_namespace);
        }
        drop(claims);
        let resolved = all.into_iter().map(|resolved| (resolved.gateway.meta.key.clone(), resolved)).collect();
        Self { resolved, target_ports }
    }

    pub fn get(&self, key: &ObjectKey) -> Option<&Resolved> {
        self.resolved.get(key)
    }

    pub fn all(&self) -> impl Iterator<Item = &Resolved> {
        self.resolved.values()
    }
}

fn claim(gateway: &Resource<Gateway>, port: &Port) -> Option<Claim> {
    let namespace = gateway.meta.key.namespace.clone();
    let gateway_uid = gateway.spec.uid.clone().unwrap_or_default();
    Some(Claim { namespace, gateway_uid, port: port.number, target: port.target? })
}

/// Why no target port can be allocated, given how many are held.
fn exhaustion(in_namespace: usize, in_cluster: usize) -> Option<Problem> {
    let message = if in_namespace >= MAX_PER_NAMESPACE {
        format!("the Gateways of this namespace have their limit of {MAX_PER_NAMESPACE} ports")
    } else if in_cluster >= RANGE.len() {
        format!("all {} of the routers' ports are allocated to other listeners", RANGE.len())
    } else {
        return None;
    };
    Some(Problem::error(Reason::PortUnavailable, message))
}

/// Where the Gateway's Service sends connections to a port, for each of its address families.
fn target_sockets(service: &Service, claim: &Claim, held: &TargetPorts) -> Result<Vec<SocketAddr>, Problem> {
    if !held.holds(claim) {
        let message = format!("the Service's targetPort {} is not allocated to this listener", claim.target);
        return Err(Problem::error(Reason::PortUnavailable, message));
    }
    let any =
        |ip: &IpAddr| if ip.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    Ok(service.cluster_ips.iter().map(|ip| SocketAddr::new(any(ip), claim.target)).collect())
}

impl Resolved {
    /// Gives each usable listener its sockets, and reserves the hostnames of the others. `in_namespace` is the number of
    /// target ports that the Gateways of this namespace hold.
    fn claim_sockets<'a>(&'a mut self, claims: &mut Claims<'a>, mode: Mode, held: &TargetPorts, in_namespace: usize) {
        let mut unserved: Vec<_> =
            self.sets.iter().flat_map(ResolvedSet::invalid_listeners).map(Reservation::of).collect();
        let Self { gateway, service, listeners, sets, reserved, options, .. } = self;
        let gateway: &Resource<Gateway> = gateway;
        let sockets_for = |port: u16| {
            if mode == Mode::Files {
                return Ok(file_addresses(&gateway.spec).into_iter().map(|ip| (ip, port).into()).collect());
            }
            let ports = service.iter().flat_map(|service| &service.spec.ports);
            let claim = ports.filter(|each| each.number == port).find_map(|each| claim(gateway, each));
            match service.as_ref().zip(claim) {
                Some((service, claim)) => target_sockets(&service.spec, &claim, held),
                None => exhaustion(in_namespace, held.0.len()).map_or(Ok(Vec::new()), Err),
            }
        };
        let added = sets.iter_mut().flat_map(|each| each.set.spec.listeners.iter().zip(&mut each.listeners));
        for (listener, state) in gateway.spec.listeners.iter().zip(listeners).chain(added) {
            if state.usable {
                let options = state.port_options(options);
                match sockets_for(listener.port).and_then(|sockets| claims.claim(sockets, listener, options)) {
                    Ok(sockets) => state.sockets = sockets,
                    Err(conflict) => {
                        state.rejected = Some(conflict);
                        state.usable = false;
                    }
                }
            }
            if !state.usable {
                unserved.push(Reservation::of(listener));
            }
        }
        for reservation in unserved {
            for socket in sockets_for(reservation.port).unwrap_or_default() {
                claims.reserve(socket, reservation.clone());
                reserved.push((socket, reservation.clone()));
            }
        }
    }

    fn claims(&self) -> impl Iterator<Item = Claim> {
        self.service.iter().flat_map(|service| &service.spec.ports).filter_map(|port| claim(&self.gateway, port))
    }

    fn new(gateway: &Shared<Gateway>, store: &Store, mode: Mode) -> Self {
        let Resource { meta, spec } = &**gateway;
        let rejected = if meta.fault.is_some() {
            Problem::from_validation(meta)
        } else if spec.has_parameters {
            let problem = Problem::error(Reason::InvalidParameters, "Nodeway takes no parameters; remove this");
            Some(problem.at("spec.infrastructure.parametersRef"))
        } else if store
            .classes
            .get(&class_key(spec))
            .is_some_and(|class| class.spec.has_parameters || class.meta.fault.is_some())
        {
            Some(Problem::invalid(Reason::InvalidParameters, &class_key(spec)).at("spec.gatewayClassName"))
        } else {
            spec.unsupported_address
                .as_ref()
                .map(|why| Problem::error(Reason::UnsupportedAddress, why).at("spec.addresses"))
        };
        let listeners = spec.listeners.iter().map(|listener| {
            let mut state =
                ListenerState::new(listener, rejection(listener, &spec.listeners), &meta.key, gateway, store);
            state.usable &= rejected.is_none();
            state
        });
        let service = store.service_of(&meta.key, spec.uid.as_deref()).filter(|_| mode == Mode::Cluster).cloned();
        let sets = listener_sets::resolve(gateway, rejected.is_some(), store);
        let edge = &spec.edge;
        let identity = edge
            .client_certificate
            .as_ref()
            .map(|secret| certificates::identity(secret, &meta.key, store, Reason::InvalidClientCertificateRef));
        let unresolved_identity = identity.clone().and_then(Result::err);
        Self {
            gateway: gateway.clone(),
            listeners: listeners.collect(),
            sets,
            reserved: Vec::new(),
            rejected,
            service,
            options: PortOptions {
                proxies: edge.proxies.clone(),
                clients: None,
                identity: identity.and_then(Result::ok),
            },
            unresolved_identity: unresolved_identity.map(|problem| problem.at("spec.tls.backend.clientCertificateRef")),
        }
    }

    /// The Gateway's own listeners, and then those of its ListenerSets.
    pub fn all_listeners(&self) -> impl Iterator<Item = (&GatewayListener, &ListenerState)> {
        self.listeners().chain(self.sets.iter().flat_map(ResolvedSet::listeners))
    }

    pub fn listeners(&self) -> impl Iterator<Item = (&GatewayListener, &ListenerState)> {
        self.gateway.spec.listeners.iter().zip(&self.listeners)
    }
}
