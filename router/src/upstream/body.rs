//! The bodies that go to a backend and come from it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::Upgraded;
use super::pool::Carrier;
use crate::wire::Spelling;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// How long the rest of a request is still sent after the backend has answered it whole.
const LATE_UPLOAD: Duration = Duration::from_secs(60);

/// A request body. Most requests have none, and pay nothing for it.
#[derive(Default)]
pub struct Upload(Option<Pin<Box<dyn Body<Data = Bytes, Error = BoxError>>>>);

impl Upload {
    pub fn new(body: impl Body<Data = Bytes, Error = BoxError> + 'static) -> Self {
        Self(Some(Box::pin(body)))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.0.as_mut().map_or(Poll::Ready(None), |body| body.as_mut().poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|body| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |body| body.size_hint())
    }
}

/// A response body. It holds its connection, and gives it back to the pool once it has been read to the end.
pub struct Download {
    body: Incoming,
    carrier: Option<Carrier>,
    ended: bool,
}

impl Download {
    pub(super) fn new(body: Incoming, carrier: Carrier) -> Self {
        Self { body, carrier: Some(carrier), ended: false }
    }

    /// How the backend spelt the response's field names. It can be taken once.
    pub fn spelling(&self) -> Option<Spelling> {
        match &self.carrier {
            Some(Carrier::Http1 { connection, .. }) => Some(connection.response_spelling()),
            _ => None,
        }
    }

    /// The connection behind a 101 response.
    pub async fn into_upgraded(mut self) -> Option<Upgraded> {
        match self.carrier.take()? {
            Carrier::Http1 { connection, .. } => Some(connection.into_upgraded().await),
            Carrier::Http2(_) => None,
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { body, carrier, ended } = &mut *self;
        let frame = ready!(match carrier {
            Some(Carrier::Http1 { connection, .. }) => connection.drive(cx, |cx| Pin::new(&mut *body).poll_frame(cx)),
            _ => Pin::new(body).poll_frame(cx),
        });
        *ended = frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let Some(Carrier::Http1 { mut connection, home, key }) = self.carrier.take() else { return };
        if !(self.ended || self.body.is_end_stream()) || std::thread::panicking() {
            return;
        }
        if connection.is_ready() {
            home.put_back(key, connection);
        } else if !connection.is_finished() {
            tokio::task::spawn_local(async move {
                if tokio::time::timeout(LATE_UPLOAD, connection.finish()).await.is_ok() && connection.is_ready() {
                    home.put_back(key, connection);
                }
            });
        }
    }
}
