//! Makes the one decision about a request: its rule, its backend and its pod.

use super::decide::{Decision, RouteContext, decide};
use super::guarded;
use super::lookup::Routes;
use super::preflight::decide_with_preflight;
use crate::routing::error::{Failure, Reason};
use crate::routing::{EndpointSetId, RequestView, RouteEntry, Rule, Table};

/// The proxy and `explain` both call this. A preflight's `request` is left as the one that it was matched as.
///
/// `fallback` gives the table for a Service port that has no route for the request. See [`super::FallbackTable`].
pub fn route<'s>(
    cx: &RouteContext<'s, '_>,
    request: &mut RequestView,
    fallback: impl Fn(EndpointSetId) -> Option<&'s Table>,
) -> Result<Decision<'s>, Failure> {
    let routes = cx.destination.routes(cx.info, request)?;
    let takes_part = |rule: &Rule| !cx.snapshot.passes_over(rule);
    let decision = decide_with_preflight(request, |request| {
        let found = match routes {
            Routes::Service(_, table) => table.find_where(request, &takes_part),
            Routes::Listener(tables) => tables.find_where(request, &takes_part),
            Routes::Unrouted(set) => fallback(set).and_then(|table| table.find(request)),
            Routes::NoListener => None,
        };
        decide(cx, routes.sessions(), found, request)
    });
    if routes.has_guards()
        && let Some(RouteEntry { rule, matcher, .. }) = guarded::evaded(cx, routes, &decision, request)
    {
        let detail = format!("a backend could read the path as {}, which {rule} guards", matcher.path);
        return Err(Reason::AmbiguousPath.because(detail));
    }
    Ok(decision)
}
