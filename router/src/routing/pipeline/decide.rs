//! Chooses the rule, follows any delegation, and then chooses the endpoint.

use std::time::Duration;

use http::request;

use super::info::ConnectionInfo;
use super::lookup::Destination;
use crate::routing::balance::{Caller, Entrance};
use crate::routing::session::{Choice, Sessions, Starts};
use crate::routing::session_config::ParentSessions;
use crate::routing::snapshot::Snapshot;
use crate::routing::{Backend, Filter, RequestView, RouteEntry, Table, Target};

/// The maximum number of delegations that one request may follow.
pub const MAX_DELEGATIONS: usize = 8;

/// All that a decision depends on, besides the request.
pub struct RouteContext<'s, 'r> {
    pub snapshot: &'s Snapshot,
    pub destination: Destination<'s>,
    pub info: &'r ConnectionInfo,
    pub sessions: &'r Sessions,
    pub caller: &'r Caller,
    /// The sessions that other requests of the same user are starting. See [`Sessions::choose`].
    pub starts: Option<&'r Starts>,
}

pub struct Decision<'s> {
    /// The rules that delegated the request, outermost first.
    pub parents: Vec<Delegation<'s>>,
    pub end: RouteOutcome<'s>,
}

pub struct Delegation<'s> {
    pub entry: &'s RouteEntry,
    pub backend: &'s Backend,
}

pub enum RouteOutcome<'s> {
    /// No rule matches, either in the first table or in the last child route.
    NoRule,
    /// The rule has no usable backend. One of its filters may still produce a response.
    Unresolved {
        entry: &'s RouteEntry,
        why: &'s str,
    },
    Pods {
        entry: &'s RouteEntry,
        choice: Choice<'s>,
    },
}

impl<'s> Decision<'s> {
    /// Whether any filter applies. Most requests have none, and can skip [`Self::filters`].
    pub fn has_filters(&self) -> bool {
        let of_backend = matches!(&self.end, RouteOutcome::Pods { choice, .. } if !choice.backend.filters.is_empty());
        of_backend
            || self.end.entry().is_some_and(|entry| !entry.rule.filters.is_empty())
            || self.parents.iter().any(|it| !(it.entry.rule.filters.is_empty() && it.backend.filters.is_empty()))
    }

    /// The entries that matched, outermost first.
    pub fn entries(&self) -> impl Iterator<Item = &'s RouteEntry> {
        self.parents.iter().map(|parent| parent.entry).chain(self.end.entry())
    }

    /// The smallest `timeouts.request` of the matched rule and its delegating parents.
    pub fn request_timeout(&self) -> Option<Duration> {
        self.entries().filter_map(|entry| entry.rule.timeouts.request).min()
    }

    /// The filters to apply, outermost first: each rule's, and then its chosen backend's. Each list comes with the
    /// entry that matched.
    pub fn filters(&self) -> impl Iterator<Item = (&'s RouteEntry, &'s [Filter])> {
        let parents = self.parents.iter().map(|parent| (parent.entry, &*parent.backend.filters));
        let last = match &self.end {
            RouteOutcome::NoRule => None,
            RouteOutcome::Unresolved { entry, .. } => Some((*entry, &[][..])),
            RouteOutcome::Pods { entry, choice } => Some((*entry, &*choice.backend.filters)),
        };
        parents.chain(last).flat_map(|(entry, own)| [(entry, &*entry.rule.filters), (entry, own)])
    }
}

impl<'s> RouteOutcome<'s> {
    pub fn entry(&self) -> Option<&'s RouteEntry> {
        match self {
            RouteOutcome::NoRule => None,
            RouteOutcome::Unresolved { entry, .. } | RouteOutcome::Pods { entry, .. } => Some(entry),
        }
    }
}

/// `found` is the best match in the tables of the Service or listener that the request came to, and `parent` has the
/// session settings of that Service or listener.
pub(super) fn decide<'s>(
    cx: &RouteContext<'s, '_>,
    parent: Option<&'s ParentSessions>,
    mut found: Option<&'s RouteEntry>,
    request: &RequestView,
) -> Decision<'s> {
    let to_service = cx.caller.entrance == Entrance::Service;
    let mut parents = Vec::new();
    let end = loop {
        let Some(entry) = found else { break RouteOutcome::NoRule };
        let choose =
            |request: &RequestView| cx.sessions.choose(cx.snapshot, &entry.rule, parent, request, cx.caller, cx.starts);
        let choice = match entry.rule.lanes.as_ref().and_then(|_| with_lanes_of(&parents, request.head())) {
            Some(head) => choose(&RequestView::new(&head, request.source())),
            None => choose(request),
        };
        let Some(choice) = choice else {
            break RouteOutcome::Unresolved { entry, why: "the rule has no backend with a weight above 0" };
        };
        match child(cx.snapshot, &parents, entry, choice.backend) {
            Ok(None) => break RouteOutcome::Pods { entry, choice },
            Ok(Some(table)) => {
                parents.push(Delegation { entry, backend: choice.backend });
                found = table.for_request(to_service).find_where(request, &|rule| !cx.snapshot.passes_over(rule));
            }
            Err(why) => break RouteOutcome::Unresolved { entry, why },
        }
    };
    Decision { parents, end }
}

/// The request with its parents' lanes in the baggage, so that a child follows them as the next hop will. `None` if they
/// have no lanes.
pub fn with_lanes_of(parents: &[Delegation<'_>], head: &request::Parts) -> Option<request::Parts> {
    let mut edited = None;
    for lanes in parents.iter().filter_map(|parent| parent.entry.rule.lanes.as_ref()) {
        // The same edit fails the request later.
        lanes.selection.propagate(edited.get_or_insert_with(|| head.clone())).ok()?;
    }
    edited
}

/// The table that `backend` delegates to, or `None` if it names pods.
fn child<'s>(
    snapshot: &'s Snapshot,
    parents: &[Delegation<'s>],
    entry: &'s RouteEntry,
    backend: &'s Backend,
) -> Result<Option<&'s Table>, &'s str> {
    let route = match &backend.target {
        Target::Pods(_) => return Ok(None),
        Target::Unresolved(why) => return Err(why),
        Target::Route(route) => route,
    };
    let mut chain = parents.iter().map(|parent| parent.entry).chain([entry]);
    if chain.any(|earlier| earlier.rule.route == *route) {
        return Err("the child route is already on the request's chain");
    }
    if parents.len() >= MAX_DELEGATIONS {
        return Err("delegation goes deeper than 8 levels");
    }
    snapshot.children.get(route).map(|table| Some(&**table)).ok_or("the child route is missing or invalid")
}
