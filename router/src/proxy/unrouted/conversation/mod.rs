//! Follows both directions of one connection, which it joins at an unknown place.
//!
//! A body may look like anything, so no single segment proves a place. The proof is an answer: the client starts a
//! request, and the server's next message fits it. This folder imports only `protocol`, for the fuzz target.

mod data;
mod exchanges;
mod frames;
mod pauses;
mod streams;

use std::time::Duration;

pub use data::{Data, Side};
use exchanges::{Exchanges, Stop};
pub use pauses::Moments;
use streams::Streams;

/// After so many turns of the client that are neither HTTP/1 nor HTTP/2, the connection is not worth capturing.
const MAX_UNRECOGNIZED_TURNS: u32 = 16;

#[derive(Default)]
pub struct Conversation {
    protocol: Protocol,
    /// Whether any bytes did not fit. One answer then no longer proves a place, and two in a row are needed.
    has_lost_place: bool,
    unrecognized_turns: u32,
}

enum Protocol {
    Http1(Exchanges),
    /// Until its streams have answers, this is also the state in which nothing is known.
    Http2(Streams),
    /// The connection will carry no further exchange.
    Final,
}

impl Default for Protocol {
    fn default() -> Self {
        Self::Http2(Streams::default())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A message is under way, or the place is not proven yet.
    Wait,
    /// Every HTTP/1 request has its whole response.
    BetweenExchanges(Moments),
    /// An HTTP/2 server may send any frame next.
    BetweenFrames {
        has_open_calls: bool,
    },
    NotUnderstood,
    /// It has been upgraded, or ends with its current message.
    Leave,
}

impl Conversation {
    /// `starts_turn` says that the other side sent the bytes before these.
    pub fn observe(&mut self, side: Side, data: Data, starts_turn: bool, time: Duration) {
        let may_start_request = side == Side::Client && starts_turn;
        let is_understood = match &mut self.protocol {
            Protocol::Final => true,
            Protocol::Http1(exchanges) => match exchanges.observe(side, data, time) {
                Ok(()) => true,
                Err(stop) => self.stop(stop),
            },
            Protocol::Http2(streams) if may_start_request && !streams.follows_client => {
                let mut exchanges = Exchanges::default();
                match exchanges.observe(side, data.clone(), time) {
                    Ok(()) => {
                        self.protocol = Protocol::Http1(exchanges);
                        true
                    }
                    Err(Stop::Final) => self.stop(Stop::Final),
                    Err(Stop::Lost) => streams.observe(side, &data).is_ok(),
                }
            }
            // What a server sends before any request is the rest of an earlier response, and says nothing.
            Protocol::Http2(streams) => {
                let outcome = streams.observe(side, &data);
                outcome.is_ok() || side == Side::Server
            }
        };
        self.has_lost_place |= !is_understood;
        if may_start_request {
            self.unrecognized_turns = if is_understood { 0 } else { self.unrecognized_turns.saturating_add(1) };
        }
    }

    /// Returns whether the bytes were understood.
    fn stop(&mut self, stop: Stop) -> bool {
        self.protocol = match stop {
            Stop::Final => Protocol::Final,
            Stop::Lost => Protocol::default(),
        };
        matches!(self.protocol, Protocol::Final)
    }

    pub fn verdict(&self) -> Verdict {
        let needed = |has_lost_place| if has_lost_place { 2 } else { 1 };
        match &self.protocol {
            Protocol::Final => Verdict::Leave,
            _ if self.unrecognized_turns >= MAX_UNRECOGNIZED_TURNS => Verdict::NotUnderstood,
            Protocol::Http1(exchanges) if exchanges.answered >= needed(self.has_lost_place) => {
                exchanges.moments().map_or(Verdict::Wait, Verdict::BetweenExchanges)
            }
            Protocol::Http2(streams)
                if streams.answered >= needed(self.has_lost_place || streams.has_lost_server)
                    && streams.is_between_frames() =>
            {
                Verdict::BetweenFrames { has_open_calls: streams.has_open_calls() }
            }
            _ => Verdict::Wait,
        }
    }

    /// Forgets the place, for when the capture pauses.
    pub fn start_again(&mut self) {
        if !matches!(self.protocol, Protocol::Final) {
            self.protocol = Protocol::default();
        }
        self.unrecognized_turns = 0;
    }

    /// The bytes that it holds of unfinished heads.
    pub fn buffered(&self) -> usize {
        match &self.protocol {
            Protocol::Http1(exchanges) => exchanges.buffered(),
            _ => 0,
        }
    }
}
