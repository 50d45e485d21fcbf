//! The bodies that go to a backend and come from it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::pool::Lease;
use super::{Upgraded, http2};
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
pub struct Download(pub(super) Source);

pub(super) enum Source {
    /// Empty once the connection has been handed on.
    Http1(Option<Lease>),
    Http2 {
        body: Incoming,
        _stream: http2::Stream,
    },
}

impl Download {
    /// How the backend spelt the response's field names. It can be taken once.
    pub fn take_spelling(&mut self) -> Option<Spelling> {
        let Source::Http1(lease) = &mut self.0 else { return None };
        lease.as_mut().map(|lease| lease.connection.take_spelling())
    }

    /// The connection behind a 101 response.
    pub async fn into_upgraded(mut self) -> Option<Upgraded> {
        let Source::Http1(lease) = &mut self.0 else { return None };
        lease.take()?.connection.into_upgraded().await
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match &mut self.0 {
            Source::Http1(lease) => lease.as_mut().map_or(Poll::Ready(None), |lease| lease.connection.poll_frame(cx)),
            Source::Http2 { body, .. } => Pin::new(body).poll_frame(cx).map_err(BoxError::from),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Http1(lease) => lease.as_ref().is_none_or(|lease| lease.connection.has_responded()),
            Source::Http2 { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Http1(lease) => lease.as_ref().map(|lease| lease.connection.size_hint()).unwrap_or_default(),
            Source::Http2 { body, .. } => body.size_hint(),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let Source::Http1(lease) = &mut self.0 else { return };
        let Some(mut lease) = lease.take().filter(|_| !std::thread::panicking()) else { return };
        if lease.connection.has_responded() && lease.connection.is_uploading() {
            tokio::task::spawn_local(async move {
                let _ = tokio::time::timeout(LATE_UPLOAD, lease.connection.finish()).await;
                lease.give_back();
            });
        } else {
            lease.give_back();
        }
    }
}
