//! Follows HTTP/1 from the start of a request, with the decoder that the proxy serves with.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::UPGRADE;
use http::{Method, StatusCode};

use super::data::{Data, Side};
use super::pauses::{Moments, Pauses};
use crate::protocol::http1::{Decoder, Expected, HeadLimits};
use crate::protocol::message::Malformed;

const LIMITS: HeadLimits = HeadLimits { bytes: 64 << 10, fields: 256 };
const MAX_PIPELINED: usize = 128;

pub enum Stop {
    /// The bytes are not the HTTP/1 that was expected.
    Lost,
    /// No exchange follows this one.
    Final,
}

impl From<Malformed> for Stop {
    fn from(_: Malformed) -> Self {
        Self::Lost
    }
}

#[derive(Default)]
pub struct Exchanges {
    requests: Messages,
    responses: Messages,
    /// For each request whose response has not ended, oldest first.
    unanswered: VecDeque<Expected>,
    pub answered: u32,
    /// When the last response ended, if nothing has been sent since.
    idle_since: Option<Duration>,
    pauses: Pauses,
}

struct Messages {
    decoder: Decoder,
    /// Bytes that the decoder has not taken yet.
    pending: Bytes,
}

impl Exchanges {
    pub fn observe(&mut self, side: Side, data: Data, time: Duration) -> Result<(), Stop> {
        if let Some(since) = self.idle_since.take() {
            self.pauses.record(time.saturating_sub(since));
        }
        match (side, data) {
            (Side::Client, Data::Bytes(bytes)) => self.read_requests(bytes)?,
            (Side::Server, Data::Bytes(bytes)) => self.read_responses(bytes)?,
            (Side::Client, Data::Missed(length)) => self.requests.skip(length)?,
            (Side::Server, Data::Missed(length)) => {
                self.responses.skip(length)?;
                self.end_response_if_done()?;
            }
        }
        self.requests.release();
        self.responses.release();
        if self.unanswered.is_empty() && self.requests.pending.is_empty() {
            self.idle_since = Some(time);
        }
        Ok(())
    }

    fn read_requests(&mut self, bytes: Bytes) -> Result<(), Stop> {
        self.requests.append(bytes);
        let Messages { decoder, pending } = &mut self.requests;
        while !pending.is_empty() {
            if !decoder.is_done() {
                let Some(_) = decoder.frame(pending)? else { break };
                continue;
            }
            let Some(head) = decoder.request(pending)? else { break };
            if head.parts.method == Method::CONNECT || !decoder.keeps_alive() {
                return Err(Stop::Final);
            }
            if self.unanswered.len() == MAX_PIPELINED {
                return Err(Stop::Lost);
            }
            let is_bodiless = head.parts.method == Method::HEAD;
            self.unanswered.push_back(Expected { is_bodiless, may_be_verbatim: false });
        }
        Ok(())
    }

    fn read_responses(&mut self, bytes: Bytes) -> Result<(), Stop> {
        self.responses.append(bytes);
        while !self.responses.pending.is_empty() {
            let expected = *self.unanswered.front().ok_or(Stop::Lost)?;
            let Messages { decoder, pending } = &mut self.responses;
            if decoder.is_done() {
                let Some(head) = decoder.response(pending, expected)? else { break };
                if head.parts.status == StatusCode::SWITCHING_PROTOCOLS {
                    // HTTP/2 is then found as on any connection that is joined midway.
                    let is_http2 = head.parts.headers.get(UPGRADE).is_some_and(|protocol| protocol == "h2c");
                    return Err(if is_http2 { Stop::Lost } else { Stop::Final });
                }
                if head.parts.status.is_informational() {
                    continue;
                }
                if !decoder.keeps_alive() {
                    return Err(Stop::Final);
                }
            } else {
                let Some(_) = decoder.frame(pending)? else { break };
            }
            self.end_response_if_done()?;
        }
        Ok(())
    }

    fn end_response_if_done(&mut self) -> Result<(), Stop> {
        if !self.responses.decoder.is_done() {
            return Ok(());
        }
        self.unanswered.pop_front();
        self.answered = self.answered.saturating_add(1);
        // After an early answer, the client may or may not send the rest of its body.
        if self.unanswered.is_empty() && !self.requests.decoder.is_done() { Err(Stop::Lost) } else { Ok(()) }
    }

    /// When to close. `None` unless the connection is between two exchanges.
    pub fn moments(&self) -> Option<Moments> {
        self.idle_since.map(|since| self.pauses.moments(since))
    }

    pub fn buffered(&self) -> usize {
        self.requests.pending.len() + self.responses.pending.len()
    }
}

impl Default for Messages {
    fn default() -> Self {
        Self { decoder: Decoder::new(LIMITS), pending: Bytes::new() }
    }
}

impl Messages {
    fn append(&mut self, bytes: Bytes) {
        if self.pending.is_empty() {
            self.pending = bytes;
            return;
        }
        let mut joined = BytesMut::from(std::mem::take(&mut self.pending));
        joined.extend_from_slice(&bytes);
        self.pending = joined.freeze();
    }

    /// Frees the last segment, which an empty slice of it would keep.
    fn release(&mut self) {
        if self.pending.is_empty() {
            self.pending = Bytes::new();
        }
    }

    /// Only the inside of a body that has a length can be passed over unseen.
    fn skip(&mut self, length: u32) -> Result<(), Stop> {
        if !(1..=self.decoder.sized_rest()).contains(&u64::from(length)) {
            return Err(Stop::Lost);
        }
        self.decoder.skip(length.into());
        Ok(())
    }
}
