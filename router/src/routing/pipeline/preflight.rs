//! Routes a CORS preflight as the request that it announces.

use http::Method;

use super::decide::{Decision, RouteOutcome};
use crate::routing::{Announced, Cors, Filter, RequestView};

/// Calls `decide` for the request, or for the one that it announces. `request` is left as the decision saw it.
///
/// The announced headers count only if the router itself then answers. A preflight that goes to a backend must meet the
/// conditions on headers, or merely naming a header would pass a rule that asks for a secret value.
pub fn decide_with_preflight<'s>(
    request: &mut RequestView,
    decide: impl Fn(&RequestView) -> Decision<'s>,
) -> Decision<'s> {
    let Some(announced) = Announced::by(request.head()) else { return decide(request) };
    let only_method = Announced { method: announced.method.clone(), headers: Default::default() };
    request.match_as(Some(announced.clone()));
    let as_announced = decide(request);
    if cors_filters(&as_announced).next().is_some() {
        return as_announced;
    }
    request.match_as(None);
    let as_sent = decide(request);
    if is_meant_for_options(&as_sent) {
        return as_sent;
    }
    request.match_as(Some(only_method));
    let by_method = decide(request);
    if cors_filters(&by_method).next().is_none() {
        return by_method;
    }
    // That filter must not grant a request that its rule will not get.
    request.match_as(Some(announced));
    Decision { end: RouteOutcome::NoRule, ..as_announced }
}

fn is_meant_for_options(decision: &Decision) -> bool {
    let mut entries = decision.entries();
    !matches!(decision.end, RouteOutcome::NoRule) && entries.any(|entry| entry.matcher.method == Some(Method::OPTIONS))
}

pub(super) fn cors_filters<'s>(decision: &Decision<'s>) -> impl Iterator<Item = &'s Cors> {
    let filters = decision.filters().flat_map(|(_, filters)| filters);
    filters.filter_map(|filter| if let Filter::Cors(cors) = filter { Some(&**cors) } else { None })
}
