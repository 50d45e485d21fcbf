//! The TLS handshake with a backend.

use std::io;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use super::dial::ConnectError;
use crate::protocol::tls::{TlsClient, describe_refusal};
use crate::proxy::limits::{Budget, Use};
use crate::proxy::wire::{TLS_BYTES, Transport, Wire};

const HTTP1: &[u8] = b"http/1.1";

/// For HTTP. Without `tls` it returns the plain connection.
pub async fn secure(
    wire: Wire,
    tls: Option<&TlsClient>,
    http2: bool,
    budget: &Budget,
    deadline: Instant,
) -> Result<Transport, ConnectError> {
    // Offered only h2, a server that lacks it would end the handshake, and that would look like a fault of TLS.
    match secure_offering(if http2 { &[b"h2", HTTP1] } else { &[HTTP1] }, wire, tls, budget, deadline).await? {
        Transport::Tls { stream, .. } if http2 && stream.get_ref().1.alpn_protocol() == Some(HTTP1) => {
            Err(ConnectError::NotHttp2 { answered: true })
        }
        transport => Ok(transport),
    }
}

/// `protocols` are those of ALPN.
pub async fn secure_offering(
    protocols: &[&[u8]],
    wire: Wire,
    tls: Option<&TlsClient>,
    budget: &Budget,
    deadline: Instant,
) -> Result<Transport, ConnectError> {
    wire.charge_to(budget);
    let Some(tls) = tls else { return Ok(Transport::Plain(wire)) };
    let charge = budget.for_pooled_connection().charge(Use::State, TLS_BYTES);
    let handshake = async {
        let config = tls.config(protocols).map_err(io::Error::other)?;
        let connecting = TlsConnector::from(Arc::new(config)).connect(tls.backend.server_name.clone(), wire);
        timeout_at(deadline, connecting).await?
    };
    let stream = Box::pin(handshake).await.map_err(|error| {
        let described = describe_refusal(&error).map(io::Error::other);
        ConnectError::Tls(Arc::new(described.unwrap_or(error)))
    })?;
    Ok(Transport::Tls { stream: Box::new(stream.into()), _charge: charge })
}
