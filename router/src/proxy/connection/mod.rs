//! One client connection, from its first byte to its close.

mod client;
mod http1;
mod http2;
mod stream;
mod tls;

use std::rc::Rc;
use std::time::Duration;

pub(super) use client::{Client, InFlight};
use stream::{ClientStream, Transport};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::accept::Accepted;
use super::entrance::Phase;
use super::failure::Failure;
use super::worker::{Share, Site, Worker};
use crate::wire::Wire;

/// How often a busy connection looks at its timeouts and its entrance. No request sets a timer of its own.
const TICK: Duration = Duration::from_millis(500);
/// While draining, how long a quiet connection gets to send one more request, which is answered with
/// `Connection: close`. Closing it outright could cross a request on its way.
const LAST_REQUEST: Duration = Duration::from_secs(3);
const LINGER: Duration = Duration::from_secs(2);
/// No HTTP/1 request starts like HTTP/2's preface.
const PREFACE: &[u8] = b"PRI * HTTP/2";

pub(super) fn start(worker: &Rc<Worker>, site: Rc<Site>, accepted: Accepted, share: Share) {
    let Ok(stream) = tokio::net::TcpStream::from_std(accepted.stream) else { return };
    let wire = Wire::new(stream, accepted.permit);
    let client = Client::new(worker.clone(), site, accepted.peer, accepted.dialled, share);
    tokio::task::spawn_local(async move {
        let (client, transport) = match client.expects_tls() {
            true => Box::pin(tls::accept(client, wire)).await?,
            false => (client, Transport::Plain(wire)),
        };
        serve(ClientStream::new(transport, Rc::new(client))).await
    });
}

/// hyper's state is boxed, and exists only while requests come: a quiet connection costs little more than its socket.
async fn serve(mut stream: ClientStream) -> Option<()> {
    let client = stream.client.clone();
    let limits = &client.worker.proxy.limits;
    // Pods open connections ahead of need, as they may without a router. An outsider gets less trust.
    wait_for_bytes(&mut stream, if client.pod.is_some() { limits.idle_timeout } else { limits.head_timeout }).await?;
    while stream.unread().len() < PREFACE.len() && PREFACE.starts_with(stream.unread()) {
        Box::pin(timeout(limits.head_timeout / PREFACE.len() as u32, stream.read_ahead())).await.ok()??;
    }
    if stream.unread().starts_with(PREFACE) {
        Box::pin(http2::serve(stream)).await;
        return Some(());
    }
    loop {
        stream = Box::pin(http1::serve(stream)).await?;
        wait_for_bytes(&mut stream, limits.idle_timeout).await?;
    }
}

/// `None` if the connection ended, or is to end, first.
async fn wait_for_bytes(stream: &mut ClientStream, patience: Duration) -> Option<()> {
    if let Ok(read) = timeout(TICK, stream.read_ahead()).await {
        return read;
    }
    let client = stream.client.clone();
    let entrance = &client.site.entrance;
    let closing = async {
        entrance.reaches(Phase::Draining).await;
        let _ = timeout(LAST_REQUEST, entrance.reaches(Phase::Gone)).await;
    };
    tokio::select! {
        biased;
        read = stream.read_ahead() => read,
        () = closing => None,
        () = sleep(patience.saturating_sub(TICK)) => None,
    }
}

/// Answers a connection on which no request could be read, and closes it.
async fn turn_away(mut stream: ClientStream, failure: Failure) {
    let client = stream.client.clone();
    client.worker.report(&client.site.entrance, &failure, None);
    client.stage.set(client::Stage::Serving);
    if let Ok(Ok(())) = timeout(LINGER, stream.write_all(failure.reason.last_words().as_bytes())).await {
        linger(&mut stream).await;
    }
}

/// Closes in stages. A socket that is closed with unread bytes sends a reset, which can destroy the last response
/// before the client has read it.
pub(super) async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let staged = async {
        stream.shutdown().await?;
        let mut discarded = vec![0; 4096];
        while stream.read(&mut discarded).await? > 0 {}
        std::io::Result::Ok(())
    };
    let _ = timeout(LINGER, staged).await;
}
