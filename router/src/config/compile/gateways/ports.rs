//! Puts the listeners, with their certificates and their routes, into the snapshot's Gateway ports.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;
use itertools::Itertools;
use smallvec::SmallVec;

use super::{Gateways, ListenerState, Resolved};
use crate::config::compile::sessions::Winners;
use crate::config::compile::store::Store;
use crate::config::compile::tables::Tables;
use crate::config::resources::ObjectKey;
use crate::routing::snapshot::{GatewayPort, GatewayProtocol, Listener, ListenerProtocol, PortListeners, PortOptions};

type Ports = HashMap<SocketAddr, Arc<GatewayPort>>;

/// The Gateway or set of each listener that is served, and its index there, by its id. Names in files can be chosen so
/// that two listeners have one id.
#[derive(Default)]
pub struct GatewayPorts(HashMap<ArcStr, SmallVec<[(ObjectKey, usize); 1]>>);

impl GatewayPorts {
    /// The ports that have a listener that is served, by the address to bind.
    pub fn publish_all(&mut self, gateways: &Gateways, tables: &Tables, store: &Store) -> Ports {
        self.0.clear();
        let mut ports = Ports::default();
        for resolved in gateways.all() {
            for (index, state) in resolved.listeners_by_owner().flat_map(|states| states.iter().enumerate()) {
                if !state.placement.sockets.is_empty() {
                    self.0.entry(state.spec.id.clone()).or_default().push((state.spec.owner.clone(), index));
                    put(resolved, state, tables, store, &mut ports);
                }
            }
        }
        let reserved = gateways.all().flat_map(|resolved| &resolved.reserved);
        for (socket, kept) in reserved.sorted_unstable_by_key(|(_, kept)| &kept.name) {
            // A listener for any host comes last, so it has nothing to keep from the others.
            let Some((port, hostname)) = ports.get_mut(socket).zip(kept.hostname.as_ref()) else { continue };
            // Of two with one hostname, the one that is served has won their conflict.
            if port.listener_for(hostname).is_none_or(|other| other.hostname != kept.hostname) {
                Arc::make_mut(port).listeners.insert(kept.clone());
            }
        }
        ports
    }

    /// Replaces only the listeners with this `id`. Their placement must be that of the last [`Self::publish_all`].
    pub fn publish(&self, id: &str, gateways: &Gateways, tables: &Tables, store: &Store, ports: &mut Ports) {
        for (owner, index) in self.0.get(id).into_iter().flatten() {
            let of_gateway = gateways.get(owner).map(|resolved| (resolved, &resolved.listeners));
            let of_set = || gateways.set(store.sets.get(owner)?).map(|(resolved, set)| (resolved, &set.listeners));
            if let Some((resolved, states)) = of_gateway.or_else(of_set)
                && let Some(state) = states.get(*index)
            {
                put(resolved, state, tables, store, ports);
            }
        }
    }
}

fn put(resolved: &Resolved, state: &ListenerState, tables: &Tables, store: &Store, ports: &mut Ports) {
    let listener = &state.spec;
    let mut routes = tables.listener(&listener.id).tables;
    let winners = Winners::for_parent(store, &resolved.gateway.meta.key, listener.section());
    if let Some(sessions) = winners.into_sessions(None) {
        Arc::make_mut(&mut routes).sessions = Some(sessions);
    }
    let protocol = match listener.protocol {
        ListenerProtocol::Http => GatewayProtocol::Http,
        ListenerProtocol::Https => GatewayProtocol::Https,
        ListenerProtocol::Tls | ListenerProtocol::Passthrough => GatewayProtocol::Tls,
        ListenerProtocol::Tcp => GatewayProtocol::Tcp,
        ListenerProtocol::Other(_) => return,
    };
    let served =
        Arc::new(Listener { routes: Some(routes), certificates: state.certificates.clone(), ..listener.unserved() });
    for socket in state.placement.sockets.iter() {
        let port = ports.entry(*socket).or_insert_with(|| {
            let options = Arc::new(PortOptions { clients: state.clients.clone(), ..resolved.options.clone() });
            Arc::new(GatewayPort { port: listener.port, protocol, listeners: PortListeners::default(), options })
        });
        let port = Arc::make_mut(port);
        port.listeners.insert(served.clone());
        // Any other mix is a conflict.
        if port.protocol != protocol {
            port.protocol = GatewayProtocol::HttpsOrTls;
        }
    }
}
