//! Serves an HTTP/2 connection. Its task reads and writes frames, and each stream has a task of its own.

mod stream;
mod window;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{Builder, Connection, SendResponse};
use h2::{Reason, RecvStream};
use http::Request;
use stream::Streams;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::CloseReason;
use super::close::LAST_REQUEST;
use crate::proxy::limits::{Charge, Pressure, Use};
use crate::proxy::state::{DownstreamConnection, Phase};
use crate::proxy::wire::Transport;
use crate::proxy::wire::http2::{Activity, CONNECTION_WINDOW, Chunk, DATA_FRAME_BUDGET, Pace, PacedSocket};

const PREFACE_BYTES: usize = 24;
/// Past this many streams that the client resets at once within a second, or that the router resets for the client's
/// errors, the connection gets GOAWAY.
const MAX_RESETS: usize = 1024;
/// A head of up to this many times the limit is read, so that it can be answered with 431 and a reason.
const HEAD_ALLOWANCE: u32 = 4;
/// The longest time between two checks of the timeouts.
const TICK: Duration = Duration::from_secs(2);
/// How long a connection that has stopped reading waits before it checks its caller's memory again.
const RECHECK: Duration = Duration::from_millis(50);
/// What one poll reads beyond this is charged until the streams have taken it.
const UNCHARGED_READ: usize = 16 * 1024;

struct Server {
    h2: Connection<PacedSocket, Chunk>,
    streams: Rc<Streams>,
    window: u32,
    /// The window has not grown since the last tick.
    may_grow: bool,
    /// For what h2 has read and the streams have not yet taken.
    charge: Charge,
    recheck: Option<Pin<Box<Sleep>>>,
    /// When the count of resets started, and the count.
    resets: Option<(Instant, usize)>,
}

pub async fn serve(connection: &Rc<DownstreamConnection>, socket: Transport, unread: Bytes) -> CloseReason {
    let (limits, listener, budget) = (connection.limits(), connection.listener(), connection.budget());
    let (activity, window) = (Rc::<Activity>::default(), window::initial(budget));
    let handshake = Builder::new()
        .max_concurrent_streams(limits.max_streams)
        .max_pending_accept_reset_streams(MAX_RESETS)
        .max_local_error_reset_streams(Some(MAX_RESETS))
        .max_header_list_size(limits.max_head_bytes * HEAD_ALLOWANCE)
        .initial_window_size(window)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(DATA_FRAME_BUDGET)
        .handshake(PacedSocket::new(socket, unread, PREFACE_BYTES, activity.clone()));
    let Ok(Ok(h2)) = Box::pin(timeout(limits.head_timeout, handshake)).await else {
        return CloseReason::Http2Handshake;
    };
    let (open, uploading, held, has_bulk) = Default::default();
    let streams = Rc::new(Streams {
        connection: connection.clone(),
        activity: activity.clone(),
        open,
        uploading,
        held,
        has_bulk,
    });
    let mut server = Server {
        h2,
        streams,
        window,
        may_grow: true,
        charge: budget.charge(Use::Buffer, 0),
        recheck: None,
        resets: None,
    };
    let reason = tokio::select! {
        biased;
        reason = server.run(limits.idle_timeout, true) => reason,
        () = listener.reaches(Phase::Draining) => CloseReason::Draining,
    };
    let mut end = reason;
    if let CloseReason::IdleTimeout | CloseReason::Evicted | CloseReason::Draining = reason {
        server.h2.graceful_shutdown();
        end = tokio::select! {
            biased;
            () = listener.reaches(Phase::Gone) => CloseReason::ListenerGone,
            // A graceful shutdown waits for the answer to a ping, which a client that does not read never gives.
            end = server.run(LAST_REQUEST, false) => end,
        };
    }
    activity.abandoned.set(matches!(end, CloseReason::Stalled | CloseReason::ListenerGone));
    reason
}

impl Server {
    /// An `evictable` connection also counts as idle when its caller's new connections are waiting for memory.
    async fn run(&mut self, idle_after: Duration, evictable: bool) -> CloseReason {
        let period = (idle_after / 4).clamp(Duration::from_millis(1), TICK);
        let (mut tick, mut quiet_for) = (pin!(sleep(period)), Duration::ZERO);
        poll_fn(|cx| {
            let mut has_ticked = false;
            while tick.as_mut().poll(cx).is_ready() {
                tick.as_mut().reset(Instant::now() + period);
                has_ticked = true;
                let Streams { connection, activity, open, .. } = &*self.streams;
                let is_active = activity.has_read.take() | activity.has_written.take();
                let is_idle = open.get() == 0;
                quiet_for =
                    if is_active || !(is_idle || activity.is_stalled()) { Duration::ZERO } else { quiet_for + period };
                let is_evicted = evictable && !is_active && connection.budget().has_waiters(Use::Connection);
                if is_idle && quiet_for >= idle_after {
                    return Poll::Ready(CloseReason::IdleTimeout);
                }
                if is_idle && is_evicted {
                    return Poll::Ready(CloseReason::Evicted);
                }
                if !is_idle && quiet_for >= connection.limits().idle_timeout {
                    return Poll::Ready(CloseReason::Stalled);
                }
            }
            self.poll_turn(cx, has_ticked)
        })
        .await
    }

    /// Reads and writes a limited number of frames. Ready when the connection has ended.
    fn poll_turn(&mut self, cx: &mut Context<'_>, has_ticked: bool) -> Poll<CloseReason> {
        self.resize_window(has_ticked);
        let pace = self.pace(has_ticked);
        self.recheck = (pace == Pace::Paused).then(|| Box::pin(sleep(RECHECK)));
        if let Some(recheck) = &mut self.recheck {
            let _ = recheck.as_mut().poll(cx);
        }
        self.streams.activity.start_turn(pace);
        while let Poll::Ready(accepted) = self.h2.poll_accept(cx) {
            match accepted {
                Some(Ok((request, respond))) => self.accept(request, respond),
                Some(Err(error)) => {
                    tracing::debug!("an HTTP/2 connection failed ({}): {error}", self.streams.connection.listener());
                    return Poll::Ready(CloseReason::Http2Error);
                }
                None => return Poll::Ready(CloseReason::ClientClosed),
            }
        }
        let charged = self.streams.activity.end_turn().saturating_sub(UNCHARGED_READ);
        let Streams { connection, activity, .. } = &*self.streams;
        let Some(open_head) = activity.open_head_bytes(connection.limits(), connection.budget()) else {
            return Poll::Ready(CloseReason::NoMemory);
        };
        self.charge.set(charged + open_head);
        if charged > 0 {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// The window grows at most once for each tick, so that SETTINGS stay rare.
    fn resize_window(&mut self, has_ticked: bool) {
        let Streams { uploading, has_bulk, .. } = &*self.streams;
        if has_ticked {
            self.may_grow = true;
            has_bulk.set(has_bulk.get() && uploading.get() > 0);
        }
        let wanted = window::next(self.window, self.charge.budget(), uploading.get(), has_bulk.get());
        let is_due = wanted < self.window || wanted > self.window && self.may_grow;
        // The call fails while earlier SETTINGS are unacknowledged.
        if is_due && self.h2.set_initial_window_size(wanted).is_ok() {
            self.window = wanted;
            self.may_grow = false;
        }
    }

    /// Reading stops while the caller has too many requests waiting for memory, unless admitted streams need frames to
    /// go on; a turn at each tick still finds resets and pings. It also stops when uploads have taken all of the
    /// caller's memory, as they can if the client ignores a smaller window.
    fn pace(&self, has_ticked: bool) -> Pace {
        let (Streams { activity, uploading, held, .. }, budget) = (&*self.streams, self.charge.budget());
        let needs_frames = has_ticked || uploading.get() > 0 || activity.is_stalled();
        match budget.is_exhausted() {
            true if held.get() > 0 => Pace::Paused,
            _ if !needs_frames && budget.pressure(Use::Queued) > Pressure::None => Pace::Paused,
            true => Pace::OneFrame,
            false => Pace::Normal,
        }
    }

    fn accept(&mut self, request: Request<RecvStream>, mut respond: SendResponse<Chunk>) {
        if respond.poll_reset(&mut Context::from_waker(Waker::noop())).is_ready() {
            let now = Instant::now();
            self.resets.take_if(|(since, _)| now - *since > Duration::from_secs(1));
            let (_, count) = self.resets.get_or_insert((now, 0));
            *count += 1;
            if *count == MAX_RESETS {
                self.h2.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
            }
        } else if self.charge.budget().pressure(Use::Queued) == Pressure::Full {
            respond.send_reset(Reason::REFUSED_STREAM);
        } else {
            stream::spawn(&self.streams, request, respond);
        }
    }
}
