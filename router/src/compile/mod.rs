//! Links objects into a [`Snapshot`], and says what became of each.
//!
//! The compiler keeps its state between changes and redoes only what a change reaches: endpoints touch one pool, and
//! a route is linked again only when it or something that it names has changed. It does no I/O.

mod attach;
mod backends;
mod delegation;
mod dirty;
mod gateways;
mod link;
mod lint;
mod listener_sets;
mod managed;
mod pods;
mod pools;
mod problem;
mod report;
mod services;
mod sessions;
mod status;
mod store;
mod tables;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use dirty::Dirty;
use gateways::Gateways;
pub use managed::{Purpose, WantedService};
use pools::Pools;
pub use problem::{Problem, Reason};
pub use report::Summary;
use report::Tracker;
pub use status::*;
use store::Store;
use tables::Tables;

use crate::resources::{Kind, Object, ObjectKey};
use crate::snapshot::{ServicePort, Snapshot};

/// What a GatewayClass names to have its Gateways served by this router.
pub const CONTROLLER_NAME: &str = "nodeway.dev/router";
/// The class that Gateways in files may use without defining it.
pub const DEFAULT_CLASS: &str = "nodeway";

#[derive(Clone, Debug)]
pub enum Change {
    Put(Object),
    Delete(ObjectKey),
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Without one, every pod counts as this node's.
    pub node_name: Option<String>,
    pub mode: Mode,
}

impl Options {
    fn is_this_node(&self, node: Option<&str>) -> bool {
        self.node_name.is_none() || self.node_name.as_deref() == node
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Gateways bind their own addresses, and an XBackend selects among the Pods given.
    #[default]
    Files,
    /// Gateways and XBackends each work through a Service that they own.
    Cluster,
}

#[derive(Default)]
pub struct Compiler {
    options: Options,
    store: Store,
    pools: Pools,
    gateways: Gateways,
    tables: Tables,
    snapshot: Arc<Snapshot>,
    logged: Tracker,
    reported: Tracker,
}

impl Compiler {
    pub fn new(options: Options) -> Self {
        Self { options, ..Self::default() }
    }

    /// Applies the changes as one. If none of them matters to serving, it returns the same snapshot as before.
    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) -> Arc<Snapshot> {
        let mut dirty = Dirty::default();
        for change in changes {
            for version in self.store.apply(change).iter().flatten() {
                dirty.note(version, &self.store, self.options.mode);
                self.logged.note(version);
                self.reported.note(version);
            }
        }
        if dirty.any {
            self.rebuild(dirty);
        }
        self.snapshot()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.clone()
    }

    /// An object as it was last put, valid or not.
    pub fn object(&self, key: &ObjectKey) -> Option<Object> {
        self.store.get(key)
    }

    /// Of every object that has been put, in no particular order.
    pub fn keys(&self) -> impl Iterator<Item = &ObjectKey> {
        self.store.keys()
    }

    /// A port of a Service, which the snapshot lists only if the Service has a ClusterIP.
    pub fn service_port(&self, namespace: &str, name: &str, port: u16) -> Option<Arc<ServicePort>> {
        let pool = self.pools.id(&ObjectKey::new(Kind::Service, namespace, name), port)?;
        Some(self.tables.service_port(pool))
    }

    fn rebuild(&mut self, mut dirty: Dirty) {
        dirty.spread(&self.store);
        let mut next = Snapshot::clone(&self.snapshot);
        self.pools.update(&dirty.pools, &self.store, &self.options, &mut next.pools);
        if dirty.gateways {
            self.gateways = Gateways::resolve(&self.store, self.options.mode);
        }

        let routes = self.tables.routes_to_link(&dirty, &self.store);
        let linker = link::Linker { store: &self.store, pools: &self.pools, mode: self.options.mode };
        let rebuilt = self.tables.update(&routes, linker, &mut next.children);
        if dirty.addresses {
            services::publish_all(&self.store, &self.pools, &self.tables, &mut next);
        } else {
            services::publish(&rebuilt.ports, &self.store, &self.tables, &mut next);
        }
        if dirty.gateways || rebuilt.listeners {
            next.gateways = self.gateways.sockets(&self.tables);
        }
        if dirty.pods {
            replace_if_changed(&mut next.plan.pods, pods::local(&self.store, &self.options));
        }
        self.snapshot = Arc::new(next);

        for tracker in [&mut self.logged, &mut self.reported] {
            tracker.note_rebuild(&dirty, &routes, &self.store);
        }
    }

    fn linker(&self) -> link::Linker<'_> {
        link::Linker { store: &self.store, pools: &self.pools, mode: self.options.mode }
    }
}

/// Keeps the `Arc` of an unchanged value, which is how the datapath knows that it has nothing to do.
fn replace_if_changed<T: PartialEq>(current: &mut Arc<T>, next: T) {
    if **current != next {
        *current = Arc::new(next);
    }
}
