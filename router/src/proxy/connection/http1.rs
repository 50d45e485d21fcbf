//! Serves HTTP/1 requests for as long as they keep coming.

use std::future::{Future, poll_fn};
use std::mem::MaybeUninit;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use super::client::{Client, InFlight, Stage};
use super::stream::{ClientStream, Lookout};
use super::{TICK, linger, turn_away};
use crate::proxy::entrance::Phase;
use crate::proxy::exchange;
use crate::proxy::failure::Reason;
use crate::upstream::Upgraded;

/// Once a client has sent its FIN, these probes meet a reset as soon as its kernel has forgotten the socket.
const AFTER_FIN: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(2)).with_interval(Duration::from_secs(2));

enum Stop {
    /// hyper has no more to do.
    Finished(hyper::Result<()>),
    /// A whole tick passed between requests.
    Quiet,
    SlowHead,
    /// The client or its pod is gone, or it has stopped reading.
    Abandoned,
}

/// Gives the stream back when it falls quiet between requests; `None` once it is closed.
pub async fn serve(mut stream: ClientStream) -> Option<ClientStream> {
    let client = stream.client.clone();
    let mut watch = Watch::new(&client, stream.lookout());
    loop {
        let (stop, rest) = run_hyper(stream, &mut watch).await;
        stream = rest;
        match stop {
            // A client that pipelines can leave part of a head behind its last request.
            Stop::Quiet if !stream.unread().is_empty() => continue,
            Stop::Quiet => {
                client.speller.take();
                return Some(stream);
            }
            Stop::Abandoned => watch.socket.abandon(),
            Stop::Finished(Ok(())) if client.said_goodbye.get() && watch.socket.wind_up() => {}
            stop => Box::pin(close(stream, stop)).await,
        }
        return None;
    }
}

async fn run_hyper(stream: ClientStream, watch: &mut Watch<'_>) -> (Stop, ClientStream) {
    let client = watch.client;
    let limits = &client.worker.proxy.limits;
    client.listener.borrow_mut().start_over();
    let mut connection = Builder::new()
        .half_close(true)
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_headers(limits.max_fields as usize)
        .max_header_size(limits.max_head_bytes as usize)
        .max_buf_size(limits.buffer_bytes())
        .serve_connection(
            TokioIo::new(stream),
            service_fn(|request| Box::pin(exchange::serve(InFlight::new(client), request))),
        );
    let mut tick = pin!(tokio::time::sleep(TICK));
    let stop = poll_fn(|cx| {
        if let Poll::Ready(result) = connection.poll_without_shutdown(cx) {
            return Poll::Ready(Stop::Finished(result));
        }
        if client.stage.get() == Stage::Serving && client.is_idle() && !client.write_blocked.get() {
            client.stage.set(Stage::BetweenRequests);
            watch.head_ticks = 0;
            client.listener.borrow_mut().recover();
        }
        while tick.as_mut().poll(cx).is_ready() {
            if let Some(stop) = watch.tick(cx) {
                return Poll::Ready(stop);
            }
            tick.as_mut().reset(Instant::now() + TICK);
        }
        Poll::Pending
    })
    .await;
    client.listener.borrow_mut().stop();
    let parts = connection.into_parts();
    let mut stream = parts.io.into_inner();
    stream.put_back(&parts.read_buf);
    (stop, stream)
}

async fn close(mut stream: ClientStream, stop: Stop) {
    let client = stream.client.clone();
    match (stop, client.upgraded.take()) {
        (Stop::Finished(Ok(())), Some(backend)) => tokio::select! {
            _ = tunnel(stream, *backend) => {}
            () = client.site.entrance.reaches(Phase::Gone) => {}
        },
        (Stop::SlowHead, _) => turn_away(stream, Reason::HeadTimeout.into()).await,
        (Stop::Finished(Err(error)), _) if error.is_parse() && client.stage.get() == Stage::ReadingHead => {
            let reason = if error.is_parse_too_large() { Reason::HeadTooLarge } else { Reason::BadRequest };
            turn_away(stream, reason.because(error.to_string())).await;
        }
        _ => linger(&mut stream).await,
    }
}

/// Copies bytes both ways after a 101, passing each half-close on.
async fn tunnel(mut client: ClientStream, mut backend: Upgraded) -> std::io::Result<()> {
    client.client.stage.set(Stage::Serving);
    client.write_all_buf(&mut backend.early).await?;
    client.flush().await?;
    drop(backend.early);
    tokio::io::copy_bidirectional(&mut client, &mut backend.wire).await.map(drop)
}

/// What a connection checks at each tick.
struct Watch<'c> {
    client: &'c Rc<Client>,
    socket: Lookout,
    head_ticks: u32,
    stalled_ticks: u32,
    saw_fin: bool,
}

impl<'c> Watch<'c> {
    fn new(client: &'c Rc<Client>, socket: Lookout) -> Self {
        Self { client, socket, head_ticks: 0, stalled_ticks: 0, saw_fin: false }
    }

    fn tick(&mut self, cx: &mut Context<'_>) -> Option<Stop> {
        let client = self.client;
        let limits = &client.worker.proxy.limits;
        let active = client.active.take();
        self.stalled_ticks = if client.write_blocked.get() && !active { self.stalled_ticks + 1 } else { 0 };
        if client.site.entrance.phase() == Phase::Gone || TICK * self.stalled_ticks > limits.idle_timeout {
            return Some(Stop::Abandoned);
        }
        match client.stage.get() {
            Stage::BetweenRequests => (!active).then_some(Stop::Quiet),
            Stage::ReadingHead => {
                self.head_ticks += 1;
                (TICK * (self.head_ticks - 1) >= limits.head_timeout).then_some(Stop::SlowHead)
            }
            Stage::Serving => (!active && self.client_left(cx)).then_some(Stop::Abandoned),
        }
    }

    /// A FIN may mean that the client left, or only that it has no more to send. Writing to it tells which, since a
    /// closed socket answers with a reset; and every response starts with the same letter, so that can go ahead.
    fn client_left(&mut self, cx: &mut Context<'_>) -> bool {
        let peeked = self.socket.with_tcp(|tcp| match tcp.take_error()? {
            Some(error) => Err(error),
            None => SockRef::from(tcp).peek(&mut [MaybeUninit::uninit()]),
        });
        match peeked {
            Ok(0) if !self.saw_fin => {
                self.saw_fin = true;
                let _ = self.socket.with_tcp(|tcp| SockRef::from(tcp).set_tcp_keepalive(&AFTER_FIN));
                if self.client.awaiting_head.get() && !self.client.write_blocked.get() {
                    self.client.sent_ahead.set(self.socket.try_write(cx, b"H"));
                }
                false
            }
            Ok(_) => false,
            Err(error) => error.kind() != std::io::ErrorKind::WouldBlock,
        }
    }
}
