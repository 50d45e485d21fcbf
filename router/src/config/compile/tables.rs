//! Rebuilds each routing table when its routes change.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{HashMap, HashSet};
use arcstr::ArcStr;
use itertools::Itertools;
use smallvec::SmallVec;

use super::attach::Slot;
use super::dirty::Dirty;
use super::link::{Entries, Link};
use super::linker::Linker;
use super::sessions;
use crate::config::resources::{Kind, ObjectKey};
use crate::routing::snapshot::ServicePort;
use crate::routing::{EndpointSetId, HostTables, RouteId, Table};

/// The routes that others delegate to.
type Children = Arc<HashMap<Arc<RouteId>, Arc<Table>>>;

/// The new tables of a Service's port, each for all callers or those in one other namespace.
type PortTables = SmallVec<[(Option<ArcStr>, Option<Arc<Table>>); 1]>;

#[derive(Default)]
pub struct Tables {
    /// Which tables each route is in. The key is the very id that the route's rules hold.
    links: HashMap<Arc<RouteId>, Link>,
    /// The Service ports that have routes.
    ports: HashMap<EndpointSetId, Arc<ServicePort>>,
    /// The listeners that have routes.
    listeners: HashMap<ArcStr, ListenerRoutes>,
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
    /// By id.
    pub listeners: HashSet<ArcStr>,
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

    /// Empty for a route that is in no table.
    pub fn slots(&self, route: &ObjectKey) -> &[Slot] {
        self.links.get(route).map_or(&[], |link| &link.slots)
    }

    /// Every table, in no particular order.
    pub fn all(&self) -> impl Iterator<Item = &Table> {
        let of_ports = self.ports.values().flat_map(|port| port.tables());
        let of_listeners = self.listeners.values().flat_map(|listener| listener.tables.all());
        of_ports.chain(self.children.values().map(Arc::as_ref)).chain(of_listeners)
    }

    /// A route whose only change is in a Gateway or a ListenerSet is left out if that takes it as before.
    pub fn routes_to_link(&self, dirty: &Dirty, linker: Linker<'_>) -> HashSet<ObjectKey> {
        let mut routes = dirty.routes.clone();
        let mut doubtful: HashSet<_> = dirty.relabelled_routes.iter().collect();
        for key in &dirty.referents {
            let naming = linker.store.routes_naming(key).map(|route| &route.meta.key);
            match key.kind {
                Kind::Gateway | Kind::ListenerSet => doubtful.extend(naming),
                _ => routes.extend(naming.cloned()),
            }
        }
        for key in doubtful {
            let known = linker.store.routes.get(key).zip(self.links.get(key));
            if !routes.contains(key) && !known.is_some_and(|(route, link)| linker.attaches_as_before(route, link)) {
                routes.insert(key.clone());
            }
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
            if let Some((id, link)) = self.links.remove_entry(key) {
                self.count(&link, -1);
                for slot in link.slots {
                    joining.entry(slot).or_default();
                }
                // The old tables keep the id alive, so its address cannot be used again meanwhile.
                retired.extend(link.has_entries.then_some(Arc::as_ptr(&id)));
            }
            if let Some(route) = linker.store.routes.get(key) {
                let id = Arc::new(key.clone());
                let (link, entries) = linker.link(route, &id);
                self.count(&link, 1);
                for slot in &link.slots {
                    joining.entry(slot.clone()).or_default().push(linked.len() as u32);
                }
                self.links.insert(id, link);
                linked.push(entries);
            }
        }

        let mut rebuilt = Rebuilt::default();
        let mut ports: HashMap<_, PortTables> = HashMap::default();
        for (slot, joining) in joining {
            let joining: SmallVec<[_; 1]> = joining.iter().map(|index| &linked[*index as usize]).collect();
            let table = self.rebuild(&slot, &retired, &joining);
            match slot {
                Slot::Port { endpoint_set, consumer } => {
                    ports.entry(endpoint_set).or_default().push((consumer, table));
                }
                Slot::Host { listener, hostname } => {
                    let routes = self.listeners.entry(listener.clone()).or_default();
                    Arc::make_mut(&mut routes.tables).set(hostname.as_deref(), table);
                    rebuilt.listeners.insert(listener);
                }
                Slot::Child(route) => {
                    let children = Arc::make_mut(&mut self.children);
                    children.remove(&route);
                    children.extend(table.map(|table| (route, table)));
                }
            }
        }
        for (id, tables) in ports {
            self.set_port(id, tables, linker);
            rebuilt.ports.insert(id);
        }
        for id in &rebuilt.listeners {
            if self.listener(id).tables.all().next().is_none() {
                self.listeners.remove(id);
            }
        }
        rebuilt
    }

    /// Adds a route to the counts that its entries do not give, or with a `step` of -1 takes it out of them.
    fn count(&mut self, link: &Link, step: i32) {
        for slot in link.slots.iter().filter(|_| !link.has_entries) {
            let routes = self.without_entries.remove(slot).unwrap_or_default().saturating_add_signed(step);
            if routes > 0 {
                self.without_entries.insert(slot.clone(), routes);
            }
        }
        // An accepted route counts once for each listener, however many hostnames it has there.
        let slots = link.slots.iter().filter(|_| link.accepted);
        let listeners =
            slots.filter_map(|slot| if let Slot::Host { listener, .. } = slot { Some(listener) } else { None });
        for listener in listeners.dedup() {
            let attached = &mut self.listeners.entry(listener.clone()).or_default().attached;
            *attached = attached.saturating_add_signed(step);
        }
    }

    fn table(&self, slot: &Slot) -> Option<&Arc<Table>> {
        match slot {
            Slot::Port { endpoint_set, consumer } => {
                let ServicePort { routes, consumers, .. } = &**self.ports.get(endpoint_set)?;
                let Some(namespace) = consumer else { return routes.as_ref() };
                let at = consumers.binary_search_by_key(&namespace, |(namespace, _)| namespace).ok()?;
                Some(&consumers[at].1)
            }
            Slot::Host { listener, hostname } => self.listeners.get(listener)?.tables.get(hostname.as_deref()),
            Slot::Child(route) => self.children.get(route),
        }
    }

    /// The slot's present entries, without those of the `retired` routes, and with those of the `joining` ones.
    fn rebuild(&self, slot: &Slot, retired: &HashSet<*const RouteId>, joining: &[&Entries]) -> Option<Arc<Table>> {
        let present = self.table(slot).map_or(&[][..], |table| table.entries());
        let kept = present.iter().filter(|entry| !retired.contains(&Arc::as_ptr(&entry.rule.route)));
        let added = joining.iter().map(|entries| entries.for_slot(slot));
        let mut all = Vec::with_capacity(kept.clone().count() + added.clone().map(<[_]>::len).sum::<usize>());
        all.extend(kept.cloned());
        all.extend(added.flatten().cloned());
        if all.is_empty() && !self.without_entries.contains_key(slot) {
            return None;
        }
        let mut table = Table::new(all);
        if let (Slot::Child(_), [child]) = (slot, joining)
            && let Some(entries) = &child.under_service
        {
            table.set_under_service(Table::new(entries.to_vec()));
        }
        Some(Arc::new(table))
    }

    fn set_port(&mut self, endpoint_set: EndpointSetId, tables: PortTables, linker: Linker<'_>) {
        let before = self.service_port(endpoint_set);
        let mut routes = before.routes.clone();
        let mut consumers: BTreeMap<_, _> = before.consumers.iter().cloned().collect();
        for (consumer, table) in tables {
            match consumer {
                None => routes = table,
                Some(namespace) => {
                    consumers.remove(&namespace);
                    consumers.extend(table.map(|table| (namespace, table)));
                }
            }
        }
        if routes.is_none() && consumers.is_empty() {
            self.ports.remove(&endpoint_set);
            return;
        }
        // A change to the Service or to its policies links its routes again, and so comes here.
        let sessions = sessions::for_service_port(linker.store, linker.endpoint_sets.get(endpoint_set));
        let port = ServicePort { endpoint_set, routes, consumers: consumers.into_iter().collect(), sessions };
        self.ports.insert(endpoint_set, Arc::new(port));
    }
}
