//! Reads responses out of bytes, and does no I/O.
//!
//! The client is never sent these bytes as they are: hyper frames the response anew for it.

mod head;
#[cfg(test)]
mod tests;

use bytes::{Buf, Bytes};
use http::Response;
use httparse::Status;
use hyper::body::Frame;

/// The most that a chunk's size and extensions may take.
const MAX_CHUNK_LINE: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("its response cannot be parsed: {0}")]
    Syntax(#[from] httparse::Error),
    #[error("its response has too many fields, or too large a head or trailer")]
    TooLarge,
    #[error("its response has no one valid length")]
    Length,
    #[error("its response has a broken chunk")]
    Chunk,
    #[error("it closed the connection before the end of the response")]
    CutShort,
}

/// For a head, and for trailers.
#[derive(Clone, Copy)]
pub struct HeadLimits {
    pub bytes: usize,
    pub fields: usize,
}

/// What is to be read next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Next {
    Head {
        bodiless: bool,
    },
    /// So many bytes of the body, at least one.
    Sized(u64),
    UntilClose,
    ChunkSize,
    /// So many bytes of a chunk, and then its line end.
    Chunk(u64),
    Trailers,
    Nothing,
}

pub struct Reader {
    limits: HeadLimits,
    next: Next,
    /// Bytes of an unfinished head or trailer that are known not to end it. One that trickles in is thus parsed twice,
    /// and not once for each byte.
    searched: usize,
    keeps_alive: bool,
}

impl Reader {
    pub fn new(limits: HeadLimits) -> Self {
        Self { limits, next: Next::Nothing, searched: 0, keeps_alive: true }
    }

    /// Starts a response. One to HEAD is `bodiless`, whatever its fields say.
    pub fn expect(&mut self, bodiless: bool) {
        self.next = Next::Head { bodiless };
    }

    pub fn is_done(&self) -> bool {
        self.next == Next::Nothing
    }

    /// Whether another response may follow.
    pub fn may_go_on(&self) -> bool {
        self.is_done() && self.keeps_alive
    }

    /// The length of the rest of the body, if it is known.
    pub fn remaining(&self) -> Option<u64> {
        match self.next {
            Next::Sized(left) => Some(left),
            Next::Nothing => Some(0),
            _ => None,
        }
    }

    /// Takes the final response's head from `bytes`, and returns it with its own bytes. `None` if more must be read.
    #[inline]
    pub fn head(&mut self, bytes: &mut Bytes) -> Result<Option<(Response<()>, Bytes)>, Malformed> {
        while let Next::Head { bodiless } = self.next {
            let Some((head, own)) = self.section(bytes, |bytes, limits| head::parse(bytes, limits, bodiless))? else {
                break;
            };
            if let Some(next) = head.next {
                (self.next, self.keeps_alive) = (next, head.keeps_alive);
                return Ok(Some((head.response, own)));
            }
        }
        Ok(None)
    }

    /// Takes the next piece of the body from `bytes`. `None` if more must be read, or it [is done](Self::is_done).
    pub fn frame(&mut self, bytes: &mut Bytes) -> Result<Option<Frame<Bytes>>, Malformed> {
        while !bytes.is_empty() {
            match self.next {
                Next::Head { .. } | Next::Nothing => break,
                Next::UntilClose => return Ok(Some(Frame::data(std::mem::take(bytes)))),
                Next::Sized(left) => {
                    let (data, left) = take_up_to(bytes, left);
                    self.next = if left == 0 { Next::Nothing } else { Next::Sized(left) };
                    return Ok(Some(Frame::data(data)));
                }
                Next::ChunkSize => match chunk_size(bytes)? {
                    None => break,
                    Some(0) => self.next = Next::Trailers,
                    Some(size) => self.next = Next::Chunk(size),
                },
                Next::Chunk(0) => match **bytes {
                    [b'\r', b'\n', ..] => {
                        bytes.advance(2);
                        self.next = Next::ChunkSize;
                    }
                    [b'\r'] => break,
                    _ => return Err(Malformed::Chunk),
                },
                Next::Chunk(left) => {
                    let (data, left) = take_up_to(bytes, left);
                    self.next = Next::Chunk(left);
                    return Ok(Some(Frame::data(data)));
                }
                Next::Trailers => {
                    let Some((trailers, _)) = self.section(bytes, head::parse_trailers)? else { break };
                    self.next = Next::Nothing;
                    return Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)));
                }
            }
        }
        // An empty slice would keep its whole buffer.
        if bytes.is_empty() {
            *bytes = Bytes::new();
        }
        Ok(None)
    }

    /// The backend has closed, which ends only a body that has no other framing.
    pub fn end_of_stream(&mut self) -> Result<(), Malformed> {
        if self.next != Next::UntilClose {
            return Err(Malformed::CutShort);
        }
        self.next = Next::Nothing;
        Ok(())
    }

    /// Takes lines up to an empty one, within the limits.
    #[inline]
    fn section<T>(
        &mut self,
        bytes: &mut Bytes,
        parse: impl FnOnce(&Bytes, HeadLimits) -> Result<Status<(usize, T)>, Malformed>,
    ) -> Result<Option<(T, Bytes)>, Malformed> {
        let may_be_whole = !bytes.is_empty() && (self.searched == 0 || has_empty_line(bytes, self.searched));
        match if may_be_whole { parse(bytes, self.limits)? } else { Status::Partial } {
            Status::Complete((length, parsed)) if length <= self.limits.bytes => {
                self.searched = 0;
                Ok(Some((parsed, bytes.split_to(length))))
            }
            Status::Partial if bytes.len() < self.limits.bytes => {
                self.searched = bytes.len();
                Ok(None)
            }
            _ => Err(Malformed::TooLarge),
        }
    }
}

/// Whether one ends after `from`. The line before it may have ended earlier, or outside `bytes`.
fn has_empty_line(bytes: &[u8], from: usize) -> bool {
    let ends = memchr::memchr_iter(b'\n', &bytes[from..]);
    ends.map(|at| &bytes[..from + at]).any(|before| matches!(before, [b'\r'] | [.., b'\n'] | [.., b'\n', b'\r']))
}

/// Also returns how many are then left to take.
fn take_up_to(bytes: &mut Bytes, most: u64) -> (Bytes, u64) {
    let data = if bytes.len() as u64 <= most { std::mem::take(bytes) } else { bytes.split_to(most as usize) };
    let left = most - data.len() as u64;
    (data, left)
}

fn chunk_size(bytes: &mut Bytes) -> Result<Option<u64>, Malformed> {
    let Some(end) = memchr::memchr(b'\n', &bytes[..bytes.len().min(MAX_CHUNK_LINE)]) else {
        return if bytes.len() < MAX_CHUNK_LINE { Ok(None) } else { Err(Malformed::Chunk) };
    };
    // Left to itself httparse takes a line without digits for 0, and lets an extension run past a bare line feed.
    match httparse::parse_chunk_size(&bytes[..=end]) {
        Ok(Status::Complete((length, size))) if bytes[0].is_ascii_hexdigit() => {
            bytes.advance(length);
            Ok(Some(size))
        }
        _ => Err(Malformed::Chunk),
    }
}
