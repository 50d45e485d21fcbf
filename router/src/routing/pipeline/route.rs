//! Makes the one decision about a request: its rule, its backend and its pod.

use super::info::ConnectionInfo;
use super::lookup::{Destination, Routes};
use super::preflight::decide_with_preflight;
use crate::routing::balance::Caller;
use crate::routing::error::Failure;
use crate::routing::pipeline::decide::{Decision, decide};
use crate::routing::session::{Sessions, Starts};
use crate::routing::snapshot::Snapshot;
use crate::routing::{EndpointSetId, RequestView, Table};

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

/// The proxy and `explain` both call this. A preflight's `request` is left as the one that it was matched as.
///
/// `fallback` gives the table for a Service port that has no route for the request. See [`super::FallbackTable`].
pub fn route<'s>(
    cx: &RouteContext<'s, '_>,
    request: &mut RequestView,
    fallback: impl Fn(EndpointSetId) -> Option<&'s Table>,
) -> Result<Decision<'s>, Failure> {
    let routes = cx.destination.routes(cx.info, request)?;
    Ok(decide_with_preflight(request, |request| {
        let found = match routes {
            Routes::Service(_, table) => table.find(request),
            Routes::Listener(listener) => listener.routes.find(request),
            Routes::Unrouted(set) => fallback(set).and_then(|table| table.find(request)),
            Routes::NoListener => None,
        };
        decide(routes.sessions(), cx.snapshot, cx.sessions, found, request, cx.caller, cx.starts)
    }))
}
