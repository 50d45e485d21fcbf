//! Decides where a connection goes that a TLS or TCP listener has taken. The proxy and `explain` both call this.

use super::decide::{Decision, RouteContext, RouteOutcome, decide};
use super::tls_client;
use crate::protocol::tls::TlsClient;
use crate::routing::error::{Failure, Reason};
use crate::routing::session::Choice;
use crate::routing::snapshot::{EndpointSet, GatewayPort, Snapshot, StreamMode};
use crate::routing::{RequestView, Target};

pub struct StreamTarget<'s> {
    pub choice: Choice<'s>,
    pub endpoints: &'s EndpointSet,
    pub tls: Option<TlsClient>,
}

/// Of the routes with the most specific hostname, the oldest takes it.
pub fn route<'s>(
    cx: &RouteContext<'s, '_>,
    port: &'s GatewayPort,
    mode: StreamMode,
    server_name: &str,
) -> Decision<'s> {
    // The listener may have been replaced during a handshake.
    let listener = port.listener_for(server_name).filter(|_| port.stream_mode(server_name) == Some(mode));
    let routes = listener.and_then(|listener| listener.routes.as_deref());
    let found = routes.and_then(|routes| routes.tables(server_name).find_map(|table| table.entries().first()));
    // A request that has nothing in it finds no session, and leaves the source address as the only key for affinity.
    let (head, ()) = http::Request::new(()).into_parts();
    decide(cx, routes.and_then(|it| it.sessions.as_deref()), found, &RequestView::new(&head, cx.info.source))
}

pub fn target<'s>(
    snapshot: &'s Snapshot,
    port: &GatewayPort,
    mode: StreamMode,
    outcome: RouteOutcome<'s>,
) -> Result<StreamTarget<'s>, Failure> {
    let choice = match outcome {
        RouteOutcome::NoRule => return Err(Reason::NoRoute.because("no route takes the connection")),
        RouteOutcome::Unresolved { why, .. } => return Err(Reason::Unresolved.because(why.to_owned())),
        RouteOutcome::Pods { choice, .. } => choice,
    };
    let Target::Pods(set) = choice.backend.target else { return Err(Reason::Unresolved.into()) };
    let endpoints = snapshot.endpoint_set(set);
    // What is passed through is the client's own TLS with the backend.
    let tls =
        if mode == StreamMode::Passthrough { None } else { tls_client(endpoints, port.options.identity.as_ref())? };
    Ok(StreamTarget { choice, endpoints, tls })
}
