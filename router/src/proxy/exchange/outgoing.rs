//! A request on its way out, and what it takes to send it again.

use http::{Request, request};

use super::upload::Recording;
use crate::upstream::Upload;

/// Steps pass it on by reference: a head is large, and each `async` step that owned one would hold a copy.
pub struct Outgoing {
    pub head: request::Parts,
    pub body: Upload,
    state: State,
}

enum State {
    /// It can be sent once.
    Whole,
    /// `head` stays, and the body is played from its recording.
    Repeatable(Recording),
    Spent,
}

impl Outgoing {
    pub fn new(head: request::Parts, body: Upload) -> Self {
        Self { head, body, state: State::Whole }
    }

    pub fn keep_a_copy(&mut self) {
        self.state = State::Repeatable(Recording::of(std::mem::take(&mut self.body)));
    }

    /// Readies it for another try, and says whether there can be one.
    pub fn rewind(&mut self) -> bool {
        match &self.state {
            State::Whole => true,
            State::Repeatable(recording) => recording.hold(),
            State::Spent => false,
        }
    }

    #[inline]
    pub fn take(&mut self) -> Option<Request<Upload>> {
        match &self.state {
            State::Whole => {
                self.state = State::Spent;
                let head = std::mem::replace(&mut self.head, Request::new(()).into_parts().0);
                Some(Request::from_parts(head, std::mem::take(&mut self.body)))
            }
            State::Repeatable(recording) => Some(Request::from_parts(self.head.clone(), recording.play()?)),
            State::Spent => None,
        }
    }

    /// Takes back a request of which nothing was written.
    pub fn put_back(&mut self, request: Request<Upload>) {
        if let State::Spent = self.state {
            (self.head, self.body) = request.into_parts();
            self.state = State::Whole;
        }
    }
}
