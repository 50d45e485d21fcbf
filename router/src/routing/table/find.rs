//! A routing table: finds the matching entry with the highest precedence.
//!
//! Priority counts only within a namespace. Each namespace puts forward its best match for the request, and Gateway
//! API's order decides among those. One sorted list cannot express that: a namespace's rule of high priority would
//! either pass other namespaces' more specific rules, or hold back its own even for requests that it does not match.

use std::hint::black_box;

use ahash::HashMap;
use arcstr::ArcStr;
use itertools::Itertools;

use super::RouteEntry;
use super::index::{Index, Lookup, SCAN_LIMIT};
use crate::routing::{RequestView, Rule};

/// Entries in order of precedence, indexed by path and exact values.
#[derive(Debug, Default)]
pub struct Table {
    entries: Box<[RouteEntry]>,
    /// `None` for small tables, where a linear scan is as fast.
    index: Option<Box<Index>>,
    /// Where namespaces share this table: the entries of each one that uses several priorities.
    prioritized: Option<Box<ByNamespace>>,
    /// For a child route whose backends resolve differently when the request came to a Service.
    under_service: Option<Box<Table>>,
    /// The places in `entries` of those that are guarded, or that delegate and so may lead to one that is.
    guards: Box<[usize]>,
    has_only_grpc: bool,
    has_decoded_paths: bool,
}

#[derive(Debug)]
struct ByNamespace(HashMap<ArcStr, Table>);

impl Table {
    pub fn new(mut entries: Vec<RouteEntry>) -> Self {
        let shared = entries.windows(2).any(|pair| pair[0].namespace() != pair[1].namespace());
        // Stable, so that the matches of one rule stay in the order written.
        entries.sort_by(if shared { RouteEntry::standard_precedence } else { RouteEntry::precedence });
        let index = (entries.len() > SCAN_LIMIT).then(|| Box::new(Index::new(&entries)));
        let prioritized = shared.then(|| prioritized(&entries)).filter(|it| !it.0.is_empty()).map(Box::new);
        let has_only_grpc = !entries.is_empty() && entries.iter().all(|entry| entry.matcher.grpc);
        let has_decoded_paths = entries.iter().any(|entry| entry.matcher.decoded);
        let guards = entries.iter().positions(|it| it.is_guarded() || it.rule.children().next().is_some()).collect();
        Self {
            entries: entries.into(),
            index,
            prioritized,
            under_service: None,
            guards,
            has_only_grpc,
            has_decoded_paths,
        }
    }

    pub(in crate::routing) fn has_guards(&self) -> bool {
        !self.guards.is_empty()
    }

    /// The entries that are guarded or that delegate.
    pub(in crate::routing) fn guards(&self) -> impl Iterator<Item = &RouteEntry> {
        self.guards.iter().map(|&at| &self.entries[at])
    }

    /// False if it has only GRPCRoutes, and the request is not gRPC.
    pub fn applies_to(&self, request: &RequestView) -> bool {
        !self.has_only_grpc || request.is_grpc()
    }

    pub(crate) fn set_under_service(&mut self, table: Self) {
        self.under_service = Some(Box::new(table));
    }

    /// The form of a child route's table for a request that came to a Service, or else to a Gateway.
    pub(crate) fn for_request(&self, to_service: bool) -> &Self {
        self.under_service.as_deref().filter(|_| to_service).unwrap_or(self)
    }

    /// The first entry, in order of precedence, that the request matches. It is passed over if the request also matches
    /// one of higher priority in the same namespace.
    pub fn find(&self, request: &RequestView) -> Option<&RouteEntry> {
        self.find_where(request, &|_| true)
    }

    /// As [`Self::find`], among the rules that `takes_part` accepts.
    pub fn find_where(&self, request: &RequestView, takes_part: &impl Fn(&Rule) -> bool) -> Option<&RouteEntry> {
        let matches = |entry: &RouteEntry| entry.matcher.matches(request) && takes_part(&entry.rule);
        if self.prioritized.is_none() {
            return self.first_for(request, matches);
        }
        // Each namespace's table is searched once, however many of its entries match.
        let mut highest = HashMap::default();
        self.first_for(request, |entry| {
            if !matches(entry) {
                return false;
            }
            let Some(own) = self.priorities_of(entry) else { return true };
            let search = || own.find_where(request, takes_part).map(|best| best.priority);
            let highest = highest.entry(std::ptr::from_ref(own)).or_insert_with(search);
            *highest == Some(entry.priority)
        })
    }

    /// The index knows one path for a request, so one that has a second, decoded path is tested against every entry.
    fn first_for(&self, request: &RequestView, mut test: impl FnMut(&RouteEntry) -> bool) -> Option<&RouteEntry> {
        if self.has_decoded_paths && request.decoded_path() != request.path() {
            return self.entries.iter().find(|entry| test(entry));
        }
        self.first(request, self.entries.len(), test)
    }

    /// In order of precedence. That order leaves out priority if the entries are of several namespaces.
    pub fn entries(&self) -> &[RouteEntry] {
        &self.entries
    }

    /// The table of the entry's namespace, if its priorities can overrule the order of this one.
    pub(super) fn priorities_of(&self, entry: &RouteEntry) -> Option<&Self> {
        self.prioritized.as_ref()?.0.get(entry.namespace())
    }

    /// The first entry before `end` that passes `test`. `test` must fail for entries that `lookup` cannot match.
    pub(in crate::routing) fn first(
        &self,
        lookup: &impl Lookup,
        end: usize,
        mut test: impl FnMut(&RouteEntry) -> bool,
    ) -> Option<&RouteEntry> {
        let entries = &self.entries[..end];
        match &self.index {
            Some(index) => entries.get(index.first(lookup, end, |rank| {
                // The entry is likely to match, and in a large table it is not in the cache. Reading its rule now lets
                // the processor wait for that and for its match at the same time.
                let rule = &entries[rank].rule;
                black_box((rule.route.kind, rule.backends.first().map(|backend| backend.weight)));
                test(&entries[rank])
            })),
            None => entries.iter().find(|entry| test(entry)),
        }
    }
}

fn prioritized(entries: &[RouteEntry]) -> ByNamespace {
    let mut groups = entries.iter().into_group_map_by(|entry| entry.namespace());
    groups.retain(|_, own| own.iter().any(|entry| entry.priority != own[0].priority));
    let table = |own: Vec<&RouteEntry>| Table::new(own.into_iter().cloned().collect());
    ByNamespace(groups.into_iter().map(|(namespace, own)| (namespace.clone(), table(own))).collect())
}
