//! Starts the span of a request that is sampled.

use http::request::Parts;

use super::log::Record;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::telemetry::trace::RequestSpan;
use crate::routing::pipeline::Pipeline;
use crate::routing::snapshot::Snapshot;
use crate::routing::{PathMatch, hostname};

/// To be called after routing, which must see the headers as they came, and before the filters. `pipeline` is `None` for a
/// request that could not be routed.
#[inline]
pub fn start(
    connection: &DownstreamConnection,
    record: &mut Record<'_>,
    snapshot: &Snapshot,
    head: &mut Parts,
    https: bool,
    pipeline: Option<&Pipeline<'_>>,
) {
    if connection.worker.proxy.tracer.is_on(snapshot) {
        start_if_sampled(connection, record, snapshot, head, https, pipeline);
    }
}

#[inline(never)]
fn start_if_sampled(
    connection: &DownstreamConnection,
    record: &mut Record<'_>,
    snapshot: &Snapshot,
    head: &mut Parts,
    https: bool,
    pipeline: Option<&Pipeline<'_>>,
) {
    let info = &connection.info;
    let may_have_policy = !info.is_from_pod() && !snapshot.tracing.is_empty();
    let port = may_have_policy.then(|| snapshot.gateways.get(&info.original_dst)).flatten();
    let gateway = port.and_then(|port| port.gateway_for(&hostname(record.notes.host())));
    let Some(tracing) = connection.worker.proxy.tracer.settings(snapshot, gateway) else { return };
    let Some(mut span) = RequestSpan::start(tracing, head, record.started) else { return };
    span.note_request(head, https, info.source);
    span.route = pipeline.and_then(|it| it.decision.end.entry()).and_then(|entry| match &entry.matcher.path {
        PathMatch::Exact(path) => Some(path.to_string()),
        PathMatch::Prefix(prefix) => Some(format!("{prefix}/*")),
        PathMatch::Regex(_) => None,
    });
    record.notes.set_trace_id(span.trace_id());
    record.notes.span = Some(span);
}
