//! Gives sockets to listeners, and keeps the hostnames of listeners that are not served from all others.
//!
//! A set never displaces a listener of its Gateway or of an older set, and in files a Gateway never displaces one of an
//! older Gateway. In such a conflict only the later listener is rejected.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;
use itertools::Itertools;

use super::changes::Changes;
use super::conflicts::{Occupants, conflict};
use super::gateway::{Resolved, file_addresses};
use super::listener::{ListenerState, Placement};
use super::set::ResolvedSet;
use crate::config::compile::target_ports::{Claim, MAX_PER_NAMESPACE, RANGE, TargetPorts};
use crate::config::compile::{Mode, Problem, Reason};
use crate::config::resources::{Port, covering_suffixes};
use crate::routing::snapshot::{Listener, ListenerProtocol, PortOptions};

type Sockets = Arc<[SocketAddr]>;

/// Places every listener, in time that is linear in their number, and records whose placement has changed.
pub fn place(mut all: Vec<&mut Resolved>, target_ports: &mut TargetPorts, mode: Mode, changes: &mut Changes) {
    // In files the oldest Gateway wins a contested socket. In a cluster the Service's age is the last tie-break.
    let age = |each: &Resolved| each.service.as_ref().map(|service| service.meta.created);
    all.sort_unstable_by(|a, b| (age(a), a.gateway.meta.seniority()).cmp(&(age(b), b.gateway.meta.seniority())));
    let wanted: Vec<_> = all.iter().flat_map(|resolved| port_claims(resolved)).collect();
    *target_ports = target_ports.settle(wanted.clone());
    let held = wanted.iter().filter(|claim| target_ports.holds(claim)).counts_by(|claim| &claim.namespace);

    let mut claims = Claims { first: HashMap::default(), occupants: Occupants::new() };
    let mut layouts = Vec::with_capacity(all.len());
    for resolved in &all {
        let in_namespace = held.get(&resolved.gateway.meta.key.namespace).copied().unwrap_or(0);
        layouts.push(claims.lay_out(resolved, |port| sockets(resolved, port, mode, target_ports, in_namespace)));
    }
    for (resolved, layout) in all.into_iter().zip(layouts) {
        layout.store_in(resolved, changes);
    }
}

/// Where one Gateway's listeners go.
struct Layout {
    /// One for each of [`Resolved::all_listeners`].
    placements: Vec<Placement>,
    reserved: Vec<(SocketAddr, Arc<Listener>)>,
}

impl Layout {
    fn store_in(self, resolved: &mut Resolved, changes: &mut Changes) {
        let of_sets = resolved.sets.values_mut().flat_map(|set| &mut set.listeners);
        for (state, placement) in resolved.listeners.iter_mut().chain(of_sets).zip(self.placements) {
            if state.placement != placement {
                state.placement = placement;
                changes.statuses.insert(state.spec.owner.clone());
            }
        }
        let attached_sets = resolved.sets.values().filter(|set| set.is_accepted()).count();
        if attached_sets != resolved.attached_sets {
            resolved.attached_sets = attached_sets;
            changes.statuses.insert(resolved.gateway.meta.key.clone());
        }
        resolved.reserved = self.reserved;
    }
}

/// The listeners on each socket. Only in files can two Gateways ask for the same one.
struct Claims<'a> {
    /// The first that is served, whose settings the others must share.
    first: HashMap<SocketAddr, (&'a ListenerState, &'a PortOptions)>,
    occupants: Occupants<'a, SocketAddr>,
}

impl<'a> Claims<'a> {
    fn lay_out(&mut self, resolved: &'a Resolved, sockets: impl Fn(u16) -> Result<Sockets, Problem>) -> Layout {
        let mut by_port = HashMap::default();
        let mut sockets = |port: u16| by_port.entry(port).or_insert_with(|| sockets(port)).clone();
        let mut placements = conflicts_of_sets(resolved);
        let mut unserved: Vec<_> = resolved.sets.values().flat_map(ResolvedSet::invalid_listeners).collect();
        for (state, placement) in resolved.all_listeners().zip(&mut placements) {
            if resolved.rejected.is_none() && placement.conflict.is_none() && state.can_serve() {
                match sockets(state.spec.port).and_then(|it| self.claim(it, state, &resolved.options)) {
                    Ok(sockets) => placement.sockets = sockets,
                    Err(conflict) => placement.conflict = Some(conflict),
                }
                placement.usable = placement.conflict.is_none();
            }
            if !placement.usable {
                unserved.push(&state.spec);
            }
        }
        mark_overlaps(resolved, &mut placements);

        let mut reserved = Vec::new();
        for listener in unserved {
            for socket in sockets(listener.port).unwrap_or_default().iter() {
                self.occupants.reserve(*socket, listener);
                reserved.push((*socket, Arc::new(listener.unserved())));
            }
        }
        Layout { placements, reserved }
    }

    fn claim(
        &mut self,
        sockets: Sockets,
        state: &'a ListenerState,
        options: &'a PortOptions,
    ) -> Result<Sockets, Problem> {
        let conflict_at = |socket: &SocketAddr| match self.first.get(socket) {
            Some((other, its_options)) if (*its_options, &other.clients) != (options, &state.clients) => {
                let what = "the same port, and another `spec.tls` or other trusted proxies";
                let message = format!("listener {} has {what}; give one of them another port", other.spec.id);
                conflict(&state.spec, &other.spec).or(Some(Problem::error(Reason::ProtocolConflict, message)))
            }
            _ => self.occupants.conflict(*socket, &state.spec),
        };
        if let Some(problem) = sockets.iter().find_map(conflict_at) {
            // Only a warning, because the same manifests are valid in a cluster.
            let message = format!("when served from files, {}, or another address", problem.message);
            return Err(Problem::warning(problem.reason, message));
        }
        for socket in sockets.iter() {
            self.first.entry(*socket).or_insert((state, options));
            self.occupants.add(*socket, &state.spec);
        }
        Ok(sockets)
    }
}

/// A placement for each of [`Resolved::all_listeners`], which has only a set's conflict with an earlier listener.
fn conflicts_of_sets(resolved: &Resolved) -> Vec<Placement> {
    let mut placements = Vec::new();
    let mut earlier = Occupants::new();
    for listener in resolved.gateway.spec.listeners.iter() {
        placements.push(Placement::default());
        earlier.add(listener.port, listener);
    }
    for set in resolved.sets.values() {
        for state in &set.listeners {
            let listener = &state.spec;
            let conflict = earlier.conflict(listener.port, listener);
            // A rejected listener still keeps its hostname, so that a mistake does not give its requests to a later set.
            match conflict.is_none() && state.invalid.is_none() {
                true => earlier.add(listener.port, listener),
                false => earlier.reserve(listener.port, listener),
            }
            placements.push(Placement { conflict, ..Placement::default() });
        }
        for listener in set.invalid_listeners() {
            earlier.reserve(listener.port, listener);
        }
    }
    placements
}

fn mark_overlaps(resolved: &Resolved, placements: &mut [Placement]) {
    let with_tls = resolved.all_listeners().enumerate().filter(|(at, state)| {
        state.spec.protocol == ListenerProtocol::Https && state.invalid.is_none() && placements[*at].conflict.is_none()
    });
    let with_tls: Vec<_> = with_tls.map(|(at, state)| (at, &state.spec)).collect();
    let wide = with_tls.iter().filter(|(_, listener)| listener.hostname.as_ref().is_none_or(|it| it.starts_with('*')));
    let wide: HashMap<_, _> = wide.map(|entry| ((entry.1.port, entry.1.suffix()), *entry)).collect();
    // For each listener, the earliest that covers it or that it covers.
    let mut first: Vec<Option<(usize, &ArcStr)>> = vec![None; placements.len()];
    for &(narrow_at, narrow) in &with_tls {
        let covering = covering_suffixes(narrow.suffix()).filter_map(|suffix| wide.get(&(narrow.port, suffix)));
        for &(wide_at, wide) in covering.filter(|(_, wide)| wide.id != narrow.id) {
            for (at, other) in [(narrow_at, (wide_at, &wide.id)), (wide_at, (narrow_at, &narrow.id))] {
                first[at] = Some(first[at].map_or(other, |known| known.min(other)));
            }
        }
    }
    for (placement, first) in placements.iter_mut().zip(first) {
        placement.overlaps = first.map(|(_, id)| id.clone());
    }
}

fn port_claims(resolved: &Resolved) -> impl Iterator<Item = Claim> {
    resolved.service.iter().flat_map(|service| &service.spec.ports).filter_map(|port| port_claim(resolved, port))
}

fn port_claim(Resolved { gateway, .. }: &Resolved, port: &Port) -> Option<Claim> {
    let namespace = gateway.meta.key.namespace.clone();
    let gateway_uid = gateway.spec.uid.clone().unwrap_or_default();
    Some(Claim { namespace, gateway_uid, port: port.number, target: port.target? })
}

/// The addresses to bind for a Gateway's port. In a cluster that is where its Service sends connections, for each
/// address family. `in_namespace` is the number of target ports that the Gateways of its namespace hold.
fn sockets(
    resolved: &Resolved,
    port: u16,
    mode: Mode,
    held: &TargetPorts,
    in_namespace: usize,
) -> Result<Sockets, Problem> {
    if mode == Mode::Files {
        return Ok(file_addresses(&resolved.gateway.spec).into_iter().map(|ip| (ip, port).into()).collect());
    }
    let ports = resolved.service.iter().flat_map(|service| &service.spec.ports);
    let claim = ports.filter(|each| each.number == port).find_map(|each| port_claim(resolved, each));
    let Some((service, claim)) = resolved.service.as_ref().zip(claim) else {
        return exhaustion(in_namespace, held.0.len()).map_or(Ok(Sockets::default()), Err);
    };
    if !held.holds(&claim) {
        let message = format!("the Service's targetPort {} is not allocated to this listener", claim.target);
        return Err(Problem::error(Reason::PortUnavailable, message));
    }
    let any =
        |ip: &IpAddr| if ip.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    Ok(service.spec.cluster_ips.iter().map(|ip| SocketAddr::new(any(ip), claim.target)).collect())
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
