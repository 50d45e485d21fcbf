//! Says what a TLS or TCP listener would do with a connection.

use std::net::Ipv4Addr;

use super::model::Model;
use super::report::{Endpoint, Entry, Outcome, Report};
use super::steps::{self, DRAWS};
use crate::routing::RequestView;
use crate::routing::balance::{Caller, Entrance, Families};
use crate::routing::pipeline::decide::RouteOutcome;
use crate::routing::pipeline::stream::{self, StreamTarget};
use crate::routing::pipeline::{ConnectionInfo, Destination, RouteContext};
use crate::routing::session::{KeySet, Sessions};
use crate::routing::snapshot::{GatewayPort, StreamMode};
use crate::sys::now_ms;

/// Fills in `report`. Of `request`, only the source counts.
pub(super) fn explain(
    model: &Model,
    port: &GatewayPort,
    mode: StreamMode,
    server_name: &str,
    request: &RequestView,
    mut report: Report,
) -> Report {
    let snapshot = &*model.snapshot;
    let listener = port.listener_for(server_name);
    report.entry = Entry::Gateway { listener: listener.map(|it| it.name.to_string()), port: port.port };
    let now_ms = now_ms();
    let context = RouteContext {
        snapshot,
        destination: Destination::Gateway(port),
        info: &ConnectionInfo::new(request.source(), (Ipv4Addr::UNSPECIFIED, port.port).into(), None, None),
        sessions: &Sessions::new(KeySet::generate(), None),
        caller: &Caller { id: 0, tls: false, pod: false, entrance: Entrance::Gateway, families: Families::ANY, now_ms },
        starts: None,
    };
    fastrand::seed(0);
    let draw = || stream::route(&context, port, mode, server_name);
    let decision = std::iter::repeat_with(draw).take(DRAWS).fold(draw(), |best, other| {
        if steps::likelihood(snapshot, &other) > steps::likelihood(snapshot, &best) { other } else { best }
    });
    let tables: Vec<_> =
        listener.and_then(|listener| listener.routes.as_deref()).iter().flat_map(|it| it.tables(server_name)).collect();
    report.steps = steps::steps(snapshot, &tables, &decision, request, false);
    if let RouteOutcome::Pods { entry, choice } = &decision.end
        && (entry.rule.affinity.is_some() || choice.is_sticky())
    {
        report.note("the backend has affinity; give the client's address with --source");
    }
    report.outcome = match stream::target(snapshot, port, mode, decision.end) {
        Ok(StreamTarget { choice, endpoints, tls }) => Outcome::Stream {
            mode: match mode {
                StreamMode::Tcp => "TCP",
                StreamMode::Passthrough => "TLS passthrough",
                StreamMode::Terminate => "TLS termination",
            },
            backend: endpoints.to_string(),
            endpoint: choice.endpoint.map(Endpoint::of),
            has_unknown_pods: snapshot.assumes_pods || model.hidden_pods.contains(&endpoints.to_string()),
            tls: tls.map(|tls| tls.to_string()),
        },
        Err(failure) => Outcome::Close { reason: failure.detail.into() },
    };
    report
}
