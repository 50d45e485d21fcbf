//! Finds the routing tables whose hostnames match a request.

use std::sync::Arc;

use ahash::HashMap;
use arcstr::ArcStr;

use super::{RouteEntry, Table};
use crate::routing::session_config::ParentSessions;
use crate::routing::{RequestView, Rule};

/// The longest name that DNS allows. No wildcard is longer, so no longer suffix is looked up.
const LONGEST_HOSTNAME: usize = 253;

/// Tables by hostname: exact, wildcard and any. Clones share their maps until one is changed.
#[derive(Clone, Debug, Default)]
pub struct HostTables {
    exact: Arc<HashMap<ArcStr, Arc<Table>>>,
    /// Keyed by the suffix after the `*`.
    wildcards: Arc<HashMap<ArcStr, Arc<Table>>>,
    any: Option<Arc<Table>>,
    /// How many of the tables have guards.
    guarded: usize,
    pub(crate) sessions: Option<Arc<ParentSessions>>,
}

impl HostTables {
    /// Puts or removes the table of a lower-case hostname, or with no hostname the one for any host.
    pub fn set(&mut self, hostname: Option<&str>, table: Option<Arc<Table>>) {
        let count = |table: Option<&Arc<Table>>| usize::from(table.is_some_and(|table| table.has_guards()));
        self.guarded = self.guarded + count(table.as_ref()) - count(self.get(hostname));
        let Some(hostname) = hostname else {
            self.any = table;
            return;
        };
        let (tables, key) = match hostname.strip_prefix('*') {
            Some(suffix) => (Arc::make_mut(&mut self.wildcards), suffix),
            None => (Arc::make_mut(&mut self.exact), hostname),
        };
        match table {
            Some(table) => tables.insert(key.into(), table),
            None => tables.remove(key),
        };
    }

    pub(in crate::routing) fn has_guards(&self) -> bool {
        self.guarded > 0
    }

    /// The table that was [set](Self::set) for this very hostname.
    pub(crate) fn get(&self, hostname: Option<&str>) -> Option<&Arc<Table>> {
        let Some(hostname) = hostname else { return self.any.as_ref() };
        hostname.strip_prefix('*').map_or_else(|| self.exact.get(hostname), |suffix| self.wildcards.get(suffix))
    }

    /// The tables for `host` in order of precedence: exact, wildcards from the longest, any.
    pub fn tables<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a Table> {
        let wildcards = by_wildcard(&self.wildcards, host);
        self.exact.get(host).into_iter().chain(wildcards).chain(&self.any).map(|table| &**table)
    }

    /// The best match of the most specific hostname that has one, among the rules that `takes_part` accepts. A GRPCRoute
    /// goes first, whatever its hostname.
    pub fn find_where(&self, request: &RequestView, takes_part: &impl Fn(&Rule) -> bool) -> Option<&RouteEntry> {
        let mut matches = self.tables(request.host()).filter_map(|table| table.find_where(request, takes_part));
        let first = matches.next()?;
        if first.matcher.grpc || !request.is_grpc() {
            return Some(first);
        }
        matches.find(|entry| entry.matcher.grpc).or(Some(first))
    }

    /// Every table, in no particular order.
    pub fn all(&self) -> impl Iterator<Item = &Table> {
        self.exact.values().chain(self.wildcards.values()).chain(&self.any).map(|table| &**table)
    }

    /// Whether an exact or a wildcard hostname matches `host`.
    pub fn names(&self, host: &str) -> bool {
        self.tables(host).count() > usize::from(self.any.is_some())
    }
}

/// The values whose wildcards match `host`, from the longest. Each is keyed by the suffix after its `*`.
pub fn by_wildcard<'a, V>(wildcards: &'a HashMap<ArcStr, V>, host: &str) -> impl Iterator<Item = &'a V> {
    // Without wildcards, the host need not be searched for dots.
    let host = if wildcards.is_empty() { "" } else { host };
    let dots = host.match_indices('.').filter(|&(at, _)| at > 0 && host.len() - at <= LONGEST_HOSTNAME);
    dots.filter_map(|(at, _)| wildcards.get(&host[at..]))
}
