//! The body of a response to the client.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Sleep;

use super::upload::Polled;
use crate::limits::Backlog;
use crate::proxy::connection::InFlight;
use crate::snapshot::{Endpoint, Load};
use crate::upstream::{BoxError, Download};

const SMALL_BODY: u64 = 32 * 1024;

/// Counts a request towards an endpoint's load.
pub struct Busy(Arc<Load>);

impl Busy {
    pub fn on(endpoint: &Endpoint) -> Self {
        endpoint.load.in_flight.fetch_add(1, Relaxed);
        Self(endpoint.load.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

pub enum Content {
    Own(Option<Bytes>),
    Backend {
        body: Download,
        /// A rule's timeouts cover the whole response.
        deadline: Option<Pin<Box<Sleep>>>,
        _busy: Busy,
    },
}

impl Content {
    /// Whether it would take memory worth counting, should the client not read it.
    pub fn is_large(&self) -> bool {
        matches!(self, Self::Backend { body, .. } if body.size_hint().upper().is_none_or(|bytes| bytes > SMALL_BODY))
    }
}

pub struct Reply {
    content: Content,
    in_flight: InFlight,
    large: bool,
    /// Held while a large response waits for the client.
    backlog: Option<Backlog>,
}

impl Reply {
    pub fn new(content: Content, in_flight: InFlight) -> Self {
        let mut reply = Self { large: content.is_large(), content, in_flight, backlog: None };
        reply.set_unread(true);
        reply
    }

    fn set_unread(&mut self, unread: bool) {
        self.in_flight.set_unread(unread);
        if self.large && unread != self.backlog.is_some() {
            self.backlog = unread.then(|| self.in_flight.site.entrance.quota.backlog());
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = match &mut self.content {
            Content::Own(text) => Poll::Ready(text.take().map(|text| Ok(Frame::data(text)))),
            Content::Backend { body, deadline, .. } => {
                if deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(cx).is_ready()) {
                    return Poll::Ready(Some(Err("the response took longer than the rule's timeout".into())));
                }
                Pin::new(body).poll_frame(cx)
            }
        };
        self.set_unread(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(text) => text.is_none(),
            Content::Backend { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(text) => SizeHint::with_exact(text.as_ref().map_or(0, |text| text.len() as u64)),
            Content::Backend { body, .. } => body.size_hint(),
        }
    }
}
