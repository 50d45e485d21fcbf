//! A request on its way out, and what it takes to send it again.

use http::{Request, request};

use super::upload::Recording;
use crate::upstream::Upload;
use crate::wire::Spelling;

/// Steps pass it on by reference: a head is large, and each `async` step that owned one would hold a copy.
pub struct Outgoing {
    pub head: request::Parts,
    pub body: Upload,
    pub spelling: Spelling,
    /// False while the head is with hyper.
    has_head: bool,
    copies_head: bool,
    recording: Option<Recording>,
}

impl Outgoing {
    pub fn new(head: request::Parts, body: Upload, spelling: Spelling) -> Self {
        Self { head, body, spelling, has_head: true, copies_head: false, recording: None }
    }

    /// It can then be sent again, if its head is [restored](Self::restore) or [copied](Self::copy_head).
    pub fn record_body(&mut self) {
        self.recording = Some(Recording::of(std::mem::take(&mut self.body)));
    }

    pub fn copy_head(&mut self) {
        self.copies_head = true;
    }

    /// Readies it for another try, and says whether there can be one.
    pub fn rewind(&mut self) -> bool {
        self.has_head && self.recording.as_ref().is_none_or(Recording::hold)
    }

    #[inline]
    pub fn take(&mut self) -> Option<Request<Upload>> {
        let body = match &self.recording {
            Some(recording) => recording.play()?,
            None => std::mem::take(&mut self.body),
        };
        if self.copies_head {
            return Some(Request::from_parts(self.head.clone(), body));
        }
        let head = std::mem::replace(&mut self.head, Request::new(()).into_parts().0);
        std::mem::take(&mut self.has_head).then(|| Request::from_parts(head, body))
    }

    /// Takes back the head of a request that was written. That is of use only if its body was recorded.
    pub fn restore(&mut self, head: request::Parts) {
        if self.recording.is_some() {
            (self.head, self.has_head) = (head, true);
        }
    }

    /// Takes back a request of which nothing was written.
    pub fn put_back(&mut self, request: Request<Upload>) {
        (self.head, self.body) = request.into_parts();
        self.has_head = true;
    }
}
