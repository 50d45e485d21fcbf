//! The entries of a routing table, and their order of precedence.

use std::cmp::Ordering;
use std::sync::Arc;

use arcstr::ArcStr;

use crate::routing::{Match, RouteId, Rule};

/// One match of one rule.
#[derive(Clone, Debug)]
pub struct RouteEntry {
    pub matcher: Arc<Match>,
    pub rule: Arc<Rule>,
    pub priority: i32,
    /// The route's creation time in Unix seconds; `i64::MAX` if it has none.
    pub created: i64,
}

impl RouteEntry {
    /// The order within one namespace. `Less` means that `self` has higher precedence.
    pub(in crate::routing) fn precedence(&self, other: &Self) -> Ordering {
        let rank = |entry: &Self| (entry.matcher.grpc, entry.priority);
        rank(other).cmp(&rank(self)).then_with(|| self.standard_precedence(other))
    }

    /// Gateway API's order, which knows no priority. It decides between namespaces.
    pub(in crate::routing) fn standard_precedence(&self, other: &Self) -> Ordering {
        (other.matcher.grpc.cmp(&self.matcher.grpc))
            .then_with(|| other.matcher.specificity().cmp(&self.matcher.specificity()))
            .then_with(|| self.created.cmp(&other.created))
            .then_with(|| alphabetical(&self.rule.route, &other.rule.route))
            .then_with(|| self.rule.index.cmp(&other.rule.index))
    }

    /// Whether its rule keeps some clients out, by a filter or by their address.
    pub(in crate::routing) fn is_guarded(&self) -> bool {
        !self.matcher.sources.is_empty() || self.rule.has_guard()
    }

    pub(in crate::routing) fn namespace(&self) -> &ArcStr {
        &self.rule.route.namespace
    }

    /// Describes why this entry has higher precedence than a later one in its table.
    pub fn advantage_over(&self, later: &Self) -> &'static str {
        let own = self.matcher.specificity();
        let other = later.matcher.specificity();
        let differences = [
            (self.matcher.grpc != later.matcher.grpc, "the kind GRPCRoute, which is tried first"),
            (self.namespace() == later.namespace() && self.priority != later.priority, "a higher priority"),
            (own.path != other.path, "a more specific path"),
            (own.method != other.method, "a method"),
            (own.headers != other.headers, "more headers"),
            (own.cookies != other.cookies, "more cookies"),
            (own.baggage != other.baggage, "more baggage members"),
            (own.query != other.query, "more query parameters"),
            (own.source != other.source, "a source condition"),
            (self.created != later.created, "an older route"),
            (self.rule.route != later.rule.route, "a namespace and name that sort first"),
        ];
        differences.into_iter().find(|(differs, _)| *differs).map_or("an earlier place in the route", |(_, what)| what)
    }
}

/// Gateway API compares the text `namespace/name`, in which `a-b/x` comes before `a/x`.
fn alphabetical(left: &RouteId, right: &RouteId) -> Ordering {
    if left.namespace == right.namespace {
        return (&left.name, left.kind).cmp(&(&right.name, right.kind));
    }
    left.namespace.bytes().chain([b'/']).cmp(right.namespace.bytes().chain([b'/']))
}
