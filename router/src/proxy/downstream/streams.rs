//! The start of a connection to a port that has TLS listeners, and perhaps HTTPS ones too.

use std::future::poll_fn;

use bytes::Bytes;
use rustls::server::{Accepted, Acceptor};
use tokio::time::timeout;

use super::reason::CloseReason;
use super::tls;
use crate::proxy::state::DownstreamConnection;
use crate::proxy::stream::Stream;
use crate::proxy::wire::{TLS_BYTES, Transport, Wire, poll_append};
use crate::routing::snapshot::StreamMode;

/// A usual ClientHello has under 2 KiB.
const MAX_HELLO_BYTES: usize = 16 * 1024;
const HELLO_READ: usize = 4 * 1024;

pub enum Opened {
    Https(Transport),
    Stream(Stream),
}

/// Reads the SNI, and completes the handshake unless the listener that it leads to passes TLS through.
pub async fn open(connection: &mut DownstreamConnection, mut wire: Wire) -> Result<Opened, CloseReason> {
    let charge = connection.grow(TLS_BYTES).ok_or(CloseReason::NoMemory)?;
    let hello = timeout(connection.limits().head_timeout, read_hello(&mut wire)).await;
    let (hello, first) = hello.ok().flatten().ok_or(CloseReason::TlsHandshake)?;
    let server_name: Box<str> = hello.client_hello().server_name().unwrap_or_default().into();
    let mode = connection.gateway_port().and_then(|port| port.stream_mode(&server_name));
    if let Some(mode @ StreamMode::Passthrough) = mode {
        return Ok(Opened::Stream(Stream { client: Transport::Plain(wire), mode, server_name, first }));
    }
    let client = tls::accept(connection, wire, charge, Some(hello), mode).await.ok_or(CloseReason::TlsHandshake)?;
    Ok(match mode {
        None => Opened::Https(client),
        Some(mode) => Opened::Stream(Stream { client, mode, server_name, first: Bytes::new() }),
    })
}

/// Also returns all the bytes that were read. rustls has those that follow the ClientHello too.
async fn read_hello(wire: &mut Wire) -> Option<(Accepted, Bytes)> {
    let mut acceptor = Acceptor::default();
    let mut bytes = Bytes::new();
    while bytes.len() < MAX_HELLO_BYTES {
        let known = bytes.len();
        poll_fn(|cx| poll_append(wire, cx, &mut bytes, HELLO_READ)).await.ok().filter(|length| *length > 0)?;
        let mut new = &bytes[known..];
        while !new.is_empty() {
            acceptor.read_tls(&mut new).ok().filter(|length| *length > 0)?;
        }
        match acceptor.accept() {
            Ok(Some(hello)) => return Some((hello, bytes)),
            Ok(None) => {}
            Err((error, _alert)) => {
                tracing::debug!("cannot read the ClientHello: {error}");
                break;
            }
        }
    }
    None
}
