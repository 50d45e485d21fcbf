//! One HTTP/2 connection to a backend, shared by a caller's requests.

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::TryFutureExt;
use futures_util::future::Either;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http2 as client};
use hyper_util::rt::TokioIo;
use tokio::sync::OnceCell;

use super::{ConnectError, Dialer, LocalExecutor, SendError, Upload};
use crate::limits::{Limits, STREAM_SEND_BYTES};

/// What one slow reader can make the router hold. The connection's window is far larger, so it stalls no other.
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Assumed until the backend's SETTINGS arrive, as RFC 9113 advises.
const USUAL_STREAMS: usize = 100;

pub struct Connection {
    /// Requests that arrive while the first one dials wait for its result.
    sender: OnceCell<Result<RefCell<client::SendRequest<Upload>>, ConnectError>>,
    max_streams: Rc<Cell<usize>>,
    streams: Cell<usize>,
    retired: Cell<bool>,
    /// Sweeps of the pool since it last carried a stream.
    pub idle_sweeps: Cell<u32>,
}

impl Connection {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            sender: OnceCell::new(),
            max_streams: Rc::new(Cell::new(USUAL_STREAMS)),
            streams: Cell::new(0),
            retired: Cell::new(false),
            idle_sweeps: Cell::new(0),
        })
    }

    pub fn is_usable(&self) -> bool {
        let open = |dialled: &Result<RefCell<client::SendRequest<Upload>>, _>| {
            dialled.as_ref().is_ok_and(|sender| !sender.borrow().is_closed())
        };
        !self.retired.get() && self.sender.get().is_none_or(open)
    }

    pub fn has_room(&self) -> bool {
        self.streams.get() < self.max_streams.get()
    }

    pub fn is_idle(&self) -> bool {
        self.streams.get() == 0
    }

    pub fn open_stream(self: &Rc<Self>) -> Stream {
        self.streams.set(self.streams.get() + 1);
        self.idle_sweeps.set(0);
        Stream(self.clone())
    }

    async fn dial(
        &self,
        dialer: &Dialer,
        address: SocketAddr,
        patience: Duration,
        limits: &Limits,
    ) -> Result<RefCell<client::SendRequest<Upload>>, ConnectError> {
        let wire = dialer.dial(address, patience).await?;
        let (sender, mut connection) = client::Builder::new(LocalExecutor)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_max_send_streams(USUAL_STREAMS)
            .max_header_list_size(limits.max_head_bytes + 32 * limits.max_fields)
            .max_send_buf_size(STREAM_SEND_BYTES)
            .handshake(TokioIo::new(wire))
            .await
            .map_err(|_| ConnectError::Failed(std::io::ErrorKind::ConnectionReset))?;
        let max_streams = self.max_streams.clone();
        tokio::task::spawn_local(poll_fn(move |cx| {
            max_streams.set(connection.current_max_send_streams());
            Pin::new(&mut connection).poll(cx)
        }));
        Ok(RefCell::new(sender))
    }
}

/// One request's place on a connection, from before it is sent until its response ends.
pub struct Stream(Rc<Connection>);

impl Stream {
    pub async fn connect(
        &self,
        dialer: &Dialer,
        address: SocketAddr,
        patience: Duration,
        limits: &Limits,
    ) -> Result<(), ConnectError> {
        let dialled = self.0.sender.get_or_init(|| self.0.dial(dialer, address, patience, limits)).await;
        dialled.as_ref().map(drop).map_err(|error| *error)
    }

    pub fn is_connected(&self) -> bool {
        self.0.sender.get().is_some_and(Result::is_ok)
    }

    pub fn send(
        &self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        let Some(Ok(sender)) = self.0.sender.get() else {
            return Either::Left(futures_util::future::err(SendError::Unprocessed));
        };
        let connection = self.0.clone();
        Either::Right(sender.borrow_mut().try_send_request(request).map_err(move |failed| {
            let error = blame(failed);
            // After a GOAWAY the connection stays open for its streams, yet takes no new one.
            if matches!(error, SendError::Unprocessed) {
                connection.retired.set(true);
            }
            error
        }))
    }
}

fn blame(failed: TrySendError<Request<Upload>>) -> SendError {
    if failed.message().is_some() {
        return SendError::Unprocessed;
    }
    let error = failed.into_error();
    let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    match cause.and_then(|cause| Some((cause.reason()?, cause.is_go_away()))) {
        Some((h2::Reason::REFUSED_STREAM, _) | (h2::Reason::NO_ERROR, true)) => SendError::Unprocessed,
        _ if error.is_user() => SendError::Client,
        _ => SendError::broken(error),
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.streams.set(self.0.streams.get() - 1);
    }
}
