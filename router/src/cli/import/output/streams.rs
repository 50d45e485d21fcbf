//! TCPRoutes and TLSRoutes.

use serde_json::{Value, json};

use super::gateway::GatewayRef;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Parent, Stream};
use crate::cli::import::validate;
use crate::config::resources::Kind;

pub fn kind(stream: &Stream<'_>) -> Kind {
    if stream.server_name.is_some() { Kind::TlsRoute } else { Kind::TcpRoute }
}

pub fn route(stream: &Stream<'_>, gateway: &GatewayRef, name: &str) -> Value {
    let owner = stream.origin.manifest;
    let backends = stream.backends.iter().map(|backend| backend.to_json(&owner.namespace));
    let spec = compact(json!({
        "parentRefs": [gateway.parent_ref(&Parent::Gateway(Some(stream.port)), &owner.namespace)],
        "hostnames": Vec::from_iter(stream.server_name.iter().filter(|name| !name.is_empty())),
        "rules": [{"backendRefs": Value::from_iter(backends)}],
    }));
    plan::object(kind(stream), owner, &owner.namespace, name, spec)
}

/// Reports why not.
pub fn is_valid(stream: &Stream<'_>, gateway: &GatewayRef) -> bool {
    let why = match stream.server_name.as_deref() {
        _ if stream.backends.is_empty() => Some("it has no backend left".to_owned()),
        Some("") => Some("a TLSRoute needs a hostname".to_owned()),
        _ => validate::errors(kind(stream), &route(stream, gateway, "probe")),
    };
    let Some(why) = why else { return true };
    stream.origin.warn(format!("its connections are closed: {why}"));
    false
}
