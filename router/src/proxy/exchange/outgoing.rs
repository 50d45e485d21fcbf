//! A request on its way out, and what it takes to send it again.

use http::request;

use super::upload::Recording;
use crate::upstream::Upload;
use crate::wire::Spelling;

/// Steps pass it on by reference: a head is large, and each `async` step that owned one would hold a copy.
pub struct Outgoing {
    pub head: request::Parts,
    pub body: Upload,
    pub spelling: Spelling,
    recording: Option<Recording>,
}

impl Outgoing {
    pub fn new(head: request::Parts, body: Upload, spelling: Spelling) -> Self {
        Self { head, body, spelling, recording: None }
    }

    /// It can then be sent again.
    pub fn record_body(&mut self) {
        self.recording = Some(Recording::of(std::mem::take(&mut self.body)));
    }

    /// Readies it for another try, and says whether there can be one.
    pub fn rewind(&mut self) -> bool {
        self.recording.as_ref().is_some_and(Recording::hold)
    }

    /// The body for one try.
    pub fn take_body(&mut self) -> Option<Upload> {
        match &self.recording {
            Some(recording) => recording.play(),
            None => Some(std::mem::take(&mut self.body)),
        }
    }
}
