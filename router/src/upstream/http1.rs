//! One HTTP/1.1 connection to a backend, polled by whoever holds it.

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1 as client;
use hyper_util::rt::TokioIo;

use super::line::{Heads, Line};
use super::relay::Relay;
use super::{ConnectError, SendError, Upload};
use crate::limits::Limits;
use crate::wire::{Spelling, Wire};

pub struct Connection {
    sender: client::SendRequest<Upload>,
    driver: Driver,
    relay: Relay,
    heads: Rc<RefCell<Heads>>,
}

struct Driver {
    connection: client::Connection<TokioIo<Line>, Upload>,
    finished: bool,
}

impl Driver {
    /// An error also reaches the response or its body, which is where it is reported.
    fn poll(&mut self, cx: &mut Context<'_>) {
        self.finished = self.finished || self.connection.poll_without_shutdown(cx).is_ready();
    }
}

/// A connection that has switched protocols, with the bytes that followed the 101.
pub struct Upgraded {
    pub wire: Wire,
    pub early: Bytes,
}

impl Connection {
    pub async fn over(wire: Wire, limits: &Limits) -> Result<Box<Self>, ConnectError> {
        let heads = Rc::<RefCell<Heads>>::default();
        let (sender, connection) = client::Builder::new()
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_headers(limits.max_fields as usize)
            .max_header_size(limits.max_head_bytes as usize)
            .max_buf_size(limits.buffer_bytes())
            .handshake(TokioIo::new(Line { wire, heads: heads.clone() }))
            .await
            .map_err(|_| ConnectError::Failed(std::io::ErrorKind::ConnectionReset))?;
        let mut made =
            Box::new(Self { sender, driver: Driver { connection, finished: false }, relay: Relay::new(), heads });
        made.catch_up();
        Ok(made)
    }

    fn catch_up(&mut self) {
        self.relay.catch_up(|cx| self.driver.poll(cx));
    }

    /// Whether it is open and between requests, as far as the kernel has told us.
    pub fn is_ready(&mut self) -> bool {
        self.catch_up();
        !self.driver.finished && self.sender.is_ready()
    }

    pub fn is_finished(&self) -> bool {
        self.driver.finished
    }

    /// Polls `result`, and the connection that it waits for.
    pub fn drive<T>(&mut self, cx: &mut Context<'_>, result: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        self.relay.drive(cx, |cx| self.driver.poll(cx), result)
    }

    /// The result comes only while the connection is driven.
    pub fn send(
        &mut self,
        request: Request<Upload>,
        spelling: &Spelling,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        let mut heads = self.heads.borrow_mut();
        heads.request.expect(spelling.clone());
        heads.response.start_over();
        self.sender.try_send_request(request).map_err(SendError::from)
    }

    pub fn response_spelling(&self) -> Spelling {
        self.heads.borrow_mut().response.take_response()
    }

    pub fn last_request(&self) -> Option<Box<http::request::Parts>> {
        self.heads.borrow().last_request().map(Box::new)
    }

    /// Runs until the request has been written whole, or the connection ends.
    pub async fn finish(&mut self) {
        let Self { sender, driver, relay, .. } = self;
        let finished = std::cell::Cell::new(driver.finished);
        let mut work = |cx: &mut Context<'_>| {
            driver.poll(cx);
            finished.set(driver.finished);
        };
        let mut done =
            |cx: &mut Context<'_>| if finished.get() { Poll::Ready(()) } else { sender.poll_ready(cx).map(drop) };
        poll_fn(|cx| relay.drive(cx, &mut work, &mut done)).await;
    }

    pub async fn into_upgraded(mut self: Box<Self>) -> Upgraded {
        self.finish().await;
        let parts = self.driver.connection.into_parts();
        Upgraded { wire: parts.io.into_inner().wire, early: parts.read_buf }
    }
}
