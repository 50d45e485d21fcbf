//! The listeners of a Gateway or a ListenerSet, indexed by name and by hostname.

use std::sync::Arc;

use arcstr::ArcStr;
use derive_more::Deref;
use itertools::Itertools;

use super::{Kind, ObjectKey, Referent, Selector};
use crate::routing::snapshot::{Listener, ListenerProtocol};

#[derive(Debug)]
pub struct GatewayListener {
    /// Its Gateway or ListenerSet.
    pub owner: ObjectKey,
    pub name: Box<str>,
    /// `namespace/gateway/listener`, or in a set `namespace/gateway/namespace:set:listener`.
    pub id: ArcStr,
    /// In lower case.
    pub hostname: Option<ArcStr>,
    pub port: u16,
    pub protocol: ListenerProtocol,
    pub certificates: Vec<Referent>,
    pub namespaces: AllowedNamespaces,
    /// The kinds of route that may attach, as the status lists them.
    pub kinds: Vec<Kind>,
    /// Entries of `allowedRoutes.kinds` that the listener cannot serve.
    pub invalid_kinds: Vec<String>,
    /// An unsupported setting. The listener is rejected, because ignoring the setting would be unsafe.
    pub unsupported: Option<&'static str>,
}

#[derive(Debug)]
pub enum AllowedNamespaces {
    Same,
    All,
    Selected(Selector),
}

impl GatewayListener {
    /// The `sectionName` by which a policy on the Gateway names it. A ListenerSet's listeners have none.
    pub fn section(&self) -> Option<&str> {
        (self.owner.kind == Kind::Gateway).then_some(&self.name)
    }

    /// As a snapshot has it before it gets its routes.
    pub fn unserved(&self) -> Listener {
        let Self { id, hostname, protocol, .. } = self;
        Listener {
            name: id.clone(),
            hostname: hostname.clone(),
            protocol: protocol.clone(),
            routes: None,
            certificates: Vec::new(),
        }
    }

    /// Its hostname without a leading `*`. Empty for a listener that takes any host.
    pub fn suffix(&self) -> &str {
        self.hostname.as_deref().unwrap_or("").trim_start_matches('*')
    }
}

/// The [suffix](GatewayListener::suffix) of each wildcard that covers `hostname`, and the empty one.
pub fn covering_suffixes(hostname: &str) -> impl Iterator<Item = &str> {
    hostname.match_indices('.').map(|(at, _)| &hostname[at..]).chain([""])
}

/// In the order written. A Gateway in a file may have thousands.
#[derive(Debug, Deref)]
pub struct Listeners {
    #[deref(forward)]
    all: Box<[Arc<GatewayListener>]>,
    by_name: Box<[usize]>,
    /// Sorted by the reversed text of the suffix, so that the names under one domain are adjacent.
    by_suffix: Box<[usize]>,
}

impl Listeners {
    pub(super) fn new(all: Vec<GatewayListener>) -> Self {
        let reversed = |at: &usize| all[*at].suffix().bytes().rev();
        Self {
            by_name: (0..all.len()).sorted_by_key(|at| &all[*at].name).collect(),
            by_suffix: (0..all.len()).sorted_by(|a, b| reversed(a).cmp(reversed(b))).collect(),
            all: all.into_iter().map(Arc::new).collect(),
        }
    }

    /// Only an invalid object has more than one.
    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a GatewayListener> {
        let start = self.by_name.partition_point(|at| *self.all[*at].name < *name);
        self.by_name[start..].iter().map(|at| &*self.all[*at]).take_while(move |it| *it.name == *name)
    }

    /// Those that share a host with `hostname`, which may be a wildcard. One may come twice.
    pub fn intersecting<'a>(&'a self, hostname: &'a str) -> impl Iterator<Item = &'a GatewayListener> {
        let own = hostname.trim_start_matches('*');
        let within = self.ending_in(own).take_while(move |it| own != hostname || it.suffix() == own);
        let covering = |suffix: &'a str| self.ending_in(suffix).take_while(move |it| it.suffix() == suffix);
        within.chain(covering_suffixes(hostname).flat_map(covering))
    }

    /// Those whose suffix is `text` come first.
    fn ending_in<'a>(&'a self, text: &'a str) -> impl Iterator<Item = &'a GatewayListener> {
        let start = self.by_suffix.partition_point(|at| self.all[*at].suffix().bytes().rev().lt(text.bytes().rev()));
        self.by_suffix[start..].iter().map(|at| &*self.all[*at]).take_while(move |it| it.suffix().ends_with(text))
    }
}
