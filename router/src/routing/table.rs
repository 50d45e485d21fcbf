//! A routing table: finds the matching entry with the highest precedence.

use super::index::{Index, Lookup, SCAN_LIMIT};
use super::{RequestView, RouteEntry};

/// Entries in order of precedence, indexed by path and exact values.
#[derive(Debug, Default)]
pub struct Table {
    candidates: Box<[RouteEntry]>,
    /// `None` for small tables, where a linear scan is as fast.
    index: Option<Box<Index>>,
}

impl Table {
    pub fn new(mut candidates: Vec<RouteEntry>) -> Self {
        // Stable, so that the matches of one rule stay in the order written.
        candidates.sort_by(RouteEntry::precedence);
        let index = (candidates.len() > SCAN_LIMIT).then(|| Box::new(Index::new(&candidates)));
        Self { candidates: candidates.into(), index }
    }

    /// The first entry, in order of precedence, that the request matches.
    pub fn find(&self, request: &RequestView) -> Option<&RouteEntry> {
        self.first(request, self.candidates.len(), |entry| entry.matcher.matches(request))
    }

    /// In order of precedence.
    pub fn candidates(&self) -> &[RouteEntry] {
        &self.candidates
    }

    /// The first entry before `end` that passes `test`. `test` must fail for entries that `lookup` cannot match.
    pub(super) fn first(
        &self,
        lookup: &impl Lookup,
        end: usize,
        mut test: impl FnMut(&RouteEntry) -> bool,
    ) -> Option<&RouteEntry> {
        let candidates = &self.candidates[..end];
        match &self.index {
            Some(index) => candidates.get(index.first(lookup, end, |rank| test(&candidates[rank]))),
            None => candidates.iter().find(|entry| test(entry)),
        }
    }
}
