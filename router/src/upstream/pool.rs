//! The connections that one worker keeps open for one caller.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use http::{Request, Response, request};

use super::body::Source;
use super::{ConnectError, Dialer, Download, SendError, Speak, Upload, http1, http2};
use crate::limits::Limits;
use crate::snapshot::{Endpoint, PodId};
use crate::wire::Spelling;

/// Sweeps come once a second. This is below the 5 s after which Node.js and Apache close an idle connection, so it
/// is rare for a backend to close one just as a request that cannot be repeated is written to it.
const HTTP1_IDLE_SWEEPS: u32 = 4;
const HTTP2_IDLE_SWEEPS: u32 = 30;

/// With the pod in the key, a new pod on a reused address is not sent the old one's dead connections.
pub type Key = (PodId, SocketAddr);

#[derive(Default)]
struct Kept {
    /// Most recently used last, each with the sweep at which it was put back.
    http1: Vec<(Box<http1::Connection>, u32)>,
    http2: Vec<Rc<http2::Connection>>,
}

pub struct Pool {
    dialer: Dialer,
    limits: Arc<Limits>,
    kept: RefCell<HashMap<Key, Kept>>,
    sweeps: Cell<u32>,
}

/// Whether a kept HTTP/1.1 connection will do. After one turns out dead, its neighbours probably are too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    Allowed,
    Never,
}

/// A way to send one request.
pub struct Link(Carrier);

enum Carrier {
    Http1(Lease),
    Http2(http2::Stream),
}

/// An HTTP/1.1 connection that is out of its pool.
pub(super) struct Lease {
    pub connection: Box<http1::Connection>,
    home: Rc<Pool>,
    key: Key,
}

impl Lease {
    /// Closes the connection instead, if it cannot take another request.
    pub fn give_back(self) {
        let Self { connection, home, key } = self;
        if connection.is_ready() {
            home.kept.borrow_mut().entry(key).or_default().http1.push((connection, home.sweeps.get()));
        }
    }
}

impl Pool {
    pub fn new(dialer: Dialer, limits: Arc<Limits>) -> Rc<Self> {
        Rc::new(Self { dialer, limits, kept: RefCell::default(), sweeps: Cell::new(0) })
    }

    /// A connection that is open and has room, if there is one.
    pub fn kept(self: &Rc<Self>, endpoint: &Endpoint, speak: Speak, reuse: Reuse) -> Option<Link> {
        let key = (endpoint.pod, endpoint.address);
        match (speak, reuse) {
            (Speak::Http1, Reuse::Never) => None,
            (Speak::Http1, _) => self.take(&key).map(|connection| self.lend(connection, key)),
            (Speak::Http2, _) => {
                Some(self.stream(key)).filter(http2::Stream::is_connected).map(Carrier::Http2).map(Link)
            }
        }
    }

    /// A new connection. HTTP/2 requests share one that is being made.
    pub async fn dial(
        self: &Rc<Self>,
        endpoint: &Endpoint,
        speak: Speak,
        patience: Duration,
    ) -> Result<Link, ConnectError> {
        let (key, address) = ((endpoint.pod, endpoint.address), endpoint.address);
        if speak == Speak::Http2 {
            let stream = self.stream(key);
            stream.connect(&self.dialer, address, patience, &self.limits).await?;
            return Ok(Link(Carrier::Http2(stream)));
        }
        let wire = match self.dialer.dial(address, patience).await {
            Err(ConnectError::Exhausted) if self.close_idle() => self.dialer.dial(address, patience).await,
            dialled => dialled,
        };
        Ok(self.lend(http1::Connection::over(wire?, &self.limits), key))
    }

    fn lend(self: &Rc<Self>, connection: Box<http1::Connection>, key: Key) -> Link {
        Link(Carrier::Http1(Lease { connection, home: self.clone(), key }))
    }

    fn take(&self, key: &Key) -> Option<Box<http1::Connection>> {
        let mut kept = self.kept.borrow_mut();
        let idle = &mut kept.get_mut(key)?.http1;
        std::iter::from_fn(|| idle.pop()).map(|(connection, _)| connection).find(|it| it.is_ready())
    }

    fn stream(&self, key: Key) -> http2::Stream {
        let mut kept = self.kept.borrow_mut();
        let connections = &mut kept.entry(key).or_default().http2;
        connections.retain(|connection| connection.is_usable());
        if let Some(connection) = connections.iter().find(|connection| connection.has_room()) {
            return connection.open_stream();
        }
        let connection = http2::Connection::new();
        connections.push(connection.clone());
        connection.open_stream()
    }

    /// Closes every idle HTTP/1.1 connection, and says whether there was one.
    fn close_idle(&self) -> bool {
        self.kept.borrow_mut().values_mut().map(|kept| kept.http1.drain(..).count()).sum::<usize>() > 0
    }

    /// Drops the connections that were closed or have lain idle too long. Call it once a second.
    pub fn sweep(&self) {
        let now = self.sweeps.get().wrapping_add(1);
        self.sweeps.set(now);
        self.kept.borrow_mut().retain(|_, kept| {
            kept.http1
                .retain(|(connection, since)| now.wrapping_sub(*since) <= HTTP1_IDLE_SWEEPS && connection.is_ready());
            kept.http2.retain(|connection| {
                connection.idle_sweeps.set(connection.idle_sweeps.get() + u32::from(connection.is_idle()));
                connection.is_usable() && connection.idle_sweeps.get() <= HTTP2_IDLE_SWEEPS
            });
            !(kept.http1.is_empty() && kept.http2.is_empty())
        });
    }

    pub fn is_empty(&self) -> bool {
        self.kept.borrow().is_empty()
    }
}

impl Link {
    pub async fn send(
        self,
        head: &request::Parts,
        spelling: &Spelling,
        body: Upload,
    ) -> Result<Response<Download>, SendError> {
        match self.0 {
            Carrier::Http1(mut lease) => {
                lease.connection.send(head, spelling, body);
                let response = poll_fn(|cx| lease.connection.poll_head(cx)).await?;
                Ok(response.map(|()| Download(Source::Http1(Some(lease)))))
            }
            Carrier::Http2(stream) => {
                // hyper consumes the head, which a second try would need.
                let response = stream.send(Request::from_parts(head.clone(), body));
                Ok(response.await?.map(|body| Download(Source::Http2 { body, _stream: stream })))
            }
        }
    }
}
