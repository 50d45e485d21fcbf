//! Rebuilds each routing table when its routes change.

use std::net::SocketAddr;
use std::sync::Arc;

use ahash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::attach::Slot;
use super::dirty::Dirty;
use super::gateways::{Gateways, Resolved};
use super::link::{Entries, Link};
use super::linker::Linker;
use super::links::Links;
use super::sessions;
use super::store::Store;
use crate::config::resources::{ListenerProtocol, ObjectKey};
use crate::routing::snapshot::{GatewayPort, GatewayProtocol, Listener, PortListeners, ServicePort, Serving};
use crate::routing::{EndpointSetId, HostTables, RouteId, Table};

/// The routes that others delegate to.
type Children = Arc<HashMap<Arc<RouteId>, Arc<Table>>>;

#[derive(Default)]
pub struct Tables {
    pub links: Links,
    /// The Service ports that have routes.
    ports: HashMap<EndpointSetId, Arc<ServicePort>>,
    /// The listeners that have routes.
    listeners: HashMap<Arc<str>, ListenerRoutes>,
    pub children: Children,
    /// The number of routes in a slot that have no entry. They too make it a table, in which nothing matches.
    without_entries: HashMap<Slot, u32>,
}

#[derive(Clone, Default)]
pub struct ListenerRoutes {
    pub tables: Arc<HostTables>,
    pub attached: u32,
}

/// The changes of an update that must still be copied into the snapshot.
#[derive(Default)]
pub struct Rebuilt {
    pub ports: HashSet<EndpointSetId>,
    pub listeners: bool,
}

impl Tables {
    pub fn service_port(&self, endpoint_set: EndpointSetId) -> Arc<ServicePort> {
        let unrouted =
            || Arc::new(ServicePort { endpoint_set, routes: None, consumers: Box::default(), sessions: None });
        self.ports.get(&endpoint_set).cloned().unwrap_or_else(unrouted)
    }

    pub fn listener(&self, id: &str) -> ListenerRoutes {
        self.listeners.get(id).cloned().unwrap_or_default()
    }

    /// The ports that have a listener that is served, by the address to bind.
    pub fn gateway_ports(&self, gateways: &Gateways, store: &Store) -> HashMap<SocketAddr, Arc<GatewayPort>> {
        let mut ports: HashMap<SocketAddr, GatewayPort> = HashMap::default();
        let listeners = gateways.all().flat_map(|it| it.all_listeners().map(move |listener| (it, listener)));
        for (Resolved { gateway, options, .. }, (listener, state)) in listeners {
            let mut routes = self.listener(&listener.id).tables;
            let own_name = gateway.spec.listeners.iter().any(|own| own.id == listener.id).then_some(&*listener.name);
            if let Some(sessions) = sessions::for_parent(store, &gateway.meta.key, own_name) {
                Arc::make_mut(&mut routes).sessions = Some(Arc::new(sessions));
            }
            let (protocol, serving) = match listener.protocol {
                ListenerProtocol::Http => (GatewayProtocol::Http, Serving::Http { routes }),
                ListenerProtocol::Https => {
                    (GatewayProtocol::Https, Serving::Https { routes, certificates: state.certificates.clone() })
                }
                ListenerProtocol::Other(_) => continue,
            };
            let served = Arc::new(Listener { name: listener.id.clone(), hostname: listener.hostname.clone(), serving });
            for socket in &state.sockets {
                let port = ports.entry(*socket).or_insert_with(|| GatewayPort {
                    port: listener.port,
                    protocol,
                    listeners: PortListeners::default(),
                    options: Arc::new(state.port_options(options)),
                });
                port.listeners.insert(served.clone());
            }
        }
        let mut reserved: Vec<_> = gateways.all().flat_map(|resolved| &resolved.reserved).collect();
        reserved.sort_unstable_by_key(|(_, reservation)| &reservation.listener);
        for (socket, reservation) in reserved {
            // A listener for any host comes last, so it has nothing to keep from the others.
            let (Some(port), Some(hostname)) = (ports.get_mut(socket), &reservation.hostname) else { continue };
            // Of two with one hostname, the one that is served has won their conflict.
            if port.listener_for(hostname).is_none_or(|other| other.hostname != reservation.hostname) {
                let name = reservation.listener.clone();
                port.listeners.insert(Arc::new(Listener {
                    name,
                    hostname: Some(hostname.clone()),
                    serving: Serving::Nothing,
                }));
            }
        }
        ports.into_iter().map(|(socket, port)| (socket, Arc::new(port))).collect()
    }

    /// Every table, in no particular order.
    pub fn all(&self) -> impl Iterator<Item = &Table> {
        let of_ports =
            self.ports.values().flat_map(|port| port.routes.iter().chain(port.consumers.iter().map(|it| &it.1)));
        let shared = of_ports.chain(self.children.values()).map(|table| &**table);
        shared.chain(self.listeners.values().flat_map(|listener| listener.tables.all()))
    }

    pub fn routes_to_link(&self, dirty: &Dirty, store: &Store) -> HashSet<ObjectKey> {
        let mut routes = dirty.routes.clone();
        if dirty.all_routes {
            routes.extend(store.routes.keys().cloned());
        } else {
            routes.extend(self.links.naming(&dirty.referents));
        }
        routes
    }

    /// Links `routes` again, and rebuilds each table that they leave or join, once.
    pub fn update(&mut self, routes: &HashSet<ObjectKey>, linker: Linker<'_>) -> Rebuilt {
        let mut linked = Vec::with_capacity(routes.len());
        let mut retired = HashSet::default();
        // For each table to rebuild, the routes that join it, as indexes into `linked`.
        let mut joining: HashMap<Slot, SmallVec<[u32; 2]>> = HashMap::default();
        for key in routes {
            if let Some((id, link)) = self.links.remove(key) {
                self.count(&link, -1);
                for slot in link.slots {
                    joining.entry(slot).or_default();
                }
                // The old tables keep the id alive, so its address cannot be used again meanwhile.
                retired.extend(link.has_entries.then_some(Arc::as_ptr(&id)));
            }
            if let Some(route) = linker.store.routes.get(key) {
                let (link, entries) = linker.link(route);
                self.count(&link, 1);
                for slot in &link.slots {
                    joining.entry(slot.clone()).or_default().push(linked.len() as u32);
                }
                self.links.insert(&route.spec, link);
                linked.push(entries);
            }
        }

        let mut rebuilt = Rebuilt::default();
        for (slot, joining) in joining {
            let joining: SmallVec<[_; 1]> = joining.iter().map(|index| &linked[*index as usize]).collect();
            let table = self.rebuild(&slot, &retired, &joining);
            match slot {
                Slot::Port { endpoint_set, consumer } => {
                    self.set_port(EndpointSetId(endpoint_set), consumer, table, linker);
                    rebuilt.ports.insert(EndpointSetId(endpoint_set));
                }
                Slot::Host { listener, hostname } => {
                    Arc::make_mut(&mut self.listeners.entry(listener).or_default().tables)
                        .set(hostname.as_deref(), table);
                    rebuilt.listeners = true;
                }
                Slot::Child(route) => drop(match table {
                    Some(table) => Arc::make_mut(&mut self.children).insert(route, table),
                    None => Arc::make_mut(&mut self.children).remove(&route),
                }),
            }
        }
        if rebuilt.listeners {
            self.listeners.retain(|_, listener| listener.tables.all().next().is_some());
        }
        rebuilt
    }

    /// Adds a route to the counts that its entries do not give, or with a `step` of -1 takes it out of them.
    fn count(&mut self, link: &Link, step: i32) {
        for slot in link.slots.iter().filter(|_| !link.has_entries) {
            let routes = self.without_entries.remove(slot).unwrap_or_default().saturating_add_signed(step);
            self.without_entries.extend((routes > 0).then(|| (slot.clone(), routes)));
        }
        // An accepted route counts once for each listener, however many hostnames it has there.
        let mut last = None;
        for slot in link.slots.iter().filter(|_| link.accepted) {
            if let Slot::Host { listener, .. } = slot
                && last.replace(listener) != Some(listener)
            {
                let attached = &mut self.listeners.entry(listener.clone()).or_default().attached;
                *attached = attached.saturating_add_signed(step);
            }
        }
    }

    fn table(&self, slot: &Slot) -> Option<&Arc<Table>> {
        match slot {
            Slot::Port { endpoint_set, consumer: None } => {
                self.ports.get(&EndpointSetId(*endpoint_set))?.routes.as_ref()
            }
            Slot::Port { endpoint_set, consumer: Some(namespace) } => self
                .ports
                .get(&EndpointSetId(*endpoint_set))?
                .consumers
                .iter()
                .find(|it| it.0 == *namespace)
                .map(|it| &it.1),
            Slot::Host { listener, hostname } => self.listeners.get(listener)?.tables.get(hostname.as_deref()),
            Slot::Child(route) => self.children.get(route),
        }
    }

    /// The slot's present entries, without those of the `retired` routes, and with those of the `joining` ones.
    fn rebuild(&self, slot: &Slot, retired: &HashSet<*const RouteId>, joining: &[&Entries]) -> Option<Arc<Table>> {
        let present = self.table(slot).map_or(&[][..], |table| table.entries());
        let added = joining.iter().map(|entries| entries.for_slot(slot));
        let mut all = Vec::with_capacity(present.len() + added.clone().map(<[_]>::len).sum::<usize>());
        all.extend(present.iter().filter(|entry| !retired.contains(&Arc::as_ptr(&entry.rule.route))).cloned());
        added.for_each(|entries| all.extend_from_slice(entries));
        if all.is_empty() && !self.without_entries.contains_key(slot) {
            return None;
        }
        let mut table = Table::new(all);
        if let (Slot::Child(_), [child]) = (slot, joining)
            && let Some(entries) = &child.under_service
        {
            table.set_under_service(Table::new(entries.clone()));
        }
        Some(Arc::new(table))
    }

    fn set_port(
        &mut self,
        endpoint_set: EndpointSetId,
        consumer: Option<Arc<str>>,
        table: Option<Arc<Table>>,
        linker: Linker<'_>,
    ) {
        let before = self.service_port(endpoint_set);
        let mut routes = before.routes.clone();
        let mut consumers = before.consumers.to_vec();
        match consumer {
            None => routes = table,
            Some(namespace) => {
                consumers.retain(|(other, _)| *other != namespace);
                let at = consumers.partition_point(|(other, _)| *other < namespace);
                consumers.splice(at..at, table.map(|table| (namespace, table)));
            }
        }
        if routes.is_none() && consumers.is_empty() {
            self.ports.remove(&endpoint_set);
        } else {
            // A change to the Service or to its policies links its routes again, and so comes here.
            let sessions =
                sessions::for_service_port(linker.store, &linker.endpoint_sets.sets()[endpoint_set.0 as usize])
                    .map(Arc::new);
            self.ports.insert(
                endpoint_set,
                Arc::new(ServicePort { endpoint_set, routes, consumers: consumers.into(), sessions }),
            );
        }
    }
}
