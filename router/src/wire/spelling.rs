//! Keeps the spelling of HTTP/1 field names from one hop to the next.
//!
//! hyper can do this, with a second header map for each message, at a higher cost.
//! Here the head's bytes are copied as hyper reads them, and the names in the head that hyper writes are given the
//! same capitals. Nothing here decides what a message means: the worst that it can get wrong is a letter's case.

use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::{Poll, ready};

use memchr::memchr;
use memchr::memmem::Finder;
use smallvec::SmallVec;

/// More than hyper reads ahead. A listener that holds this much has lost its place.
const MAX_AHEAD: usize = 256 * 1024;

/// A head as it was received. Empty, it leaves names in lower case.
#[derive(Clone, Default)]
pub struct Spelling(Vec<u8>);

impl Spelling {
    /// Gives each name in `head` the spelling of the first unused field that has that name.
    fn apply(&self, head: &mut [u8]) {
        let (Some(received), Some(written)) = (memchr(b'\n', &self.0), memchr(b'\n', head)) else { return };
        let (mut received, mut head) = (&self.0[received + 1..], &mut head[written + 1..]);
        // Most heads go out with their fields as they came, in order.
        while let Some(length) = respell_same_line(received, head) {
            (received, head) = (&received[length..], &mut head[length..]);
        }
        if head.len() > "\r\n".len() {
            respell_any_order(received, head);
        }
    }
}

/// If both start with the same field, copies its name, and returns the length of the line.
fn respell_same_line(received: &[u8], head: &mut [u8]) -> Option<usize> {
    let colon = received.iter().zip(&*head).position(|(was, is)| *is == b':' || was.to_ascii_lowercase() != *is)?;
    let end = colon + memchr(b'\n', &received[colon..])? + 1;
    (received[colon] == b':' && head.get(colon..end)? == &received[colon..end]).then(|| {
        head[..colon].copy_from_slice(&received[..colon]);
        end
    })
}

fn respell_any_order(received: &[u8], head: &mut [u8]) {
    let mut unused: SmallVec<[&[u8]; 32]> = received.split(|byte| *byte == b'\n').collect();
    for line in head.split_mut(|byte| *byte == b'\n') {
        let Some(name) = memchr(b':', line).map(|colon| &mut line[..=colon]) else { continue };
        let is_named = |field: &&[u8]| field.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
        if let Some(index) = unused.iter().position(is_named) {
            name.copy_from_slice(&unused.remove(index)[..name.len()]);
        }
    }
}

/// What comes after a head.
pub enum Follows {
    Bytes(u64),
    /// A body whose end only hyper can find.
    Unknown,
}

/// Copies heads out of the bytes that hyper reads.
#[derive(Default)]
pub struct Listener {
    heard: Vec<u8>,
    /// Of the current body.
    to_skip: u64,
    deaf: bool,
}

impl Listener {
    pub fn hear(&mut self, bytes: &[u8]) {
        if !self.deaf {
            let skipped = self.to_skip.min(bytes.len() as u64);
            self.to_skip -= skipped;
            self.heard.extend_from_slice(&bytes[skipped as usize..]);
        }
    }

    /// The next byte starts a head.
    pub fn start_over(&mut self) {
        *self = Self::default();
    }

    /// Between requests it finds its place again, if a body of unknown length made it lose it.
    pub fn recover(&mut self) {
        if self.deaf {
            self.start_over();
        }
    }

    pub fn stop(&mut self) {
        *self = Self { deaf: true, ..Self::default() };
    }

    /// The request head that hyper has just parsed.
    pub fn take_request(&mut self, follows: Follows) -> Spelling {
        let end = head_length(&self.heard).unwrap_or(self.heard.len());
        let mut head = std::mem::take(&mut self.heard);
        match follows {
            Follows::Bytes(body) => self.to_skip = body,
            Follows::Unknown => self.deaf = true,
        }
        self.hear(&head[end..]);
        if self.heard.len() > MAX_AHEAD {
            self.stop();
        }
        head.truncate(end);
        Spelling(head)
    }

    /// Like [`Self::hear`], but it passes over interim responses and stops at the end of the final one's head.
    pub fn hear_response(&mut self, mut bytes: &[u8]) {
        // In steps, so that little of a large first read is copied.
        while !self.deaf && !bytes.is_empty() {
            let (step, rest) = bytes.split_at(bytes.len().min(2048));
            // A head that trickles in is not searched from its start each time.
            let mut from = self.heard.len().saturating_sub(3);
            self.heard.extend_from_slice(step);
            bytes = rest;
            while let Some(end) = blank_line_end(&self.heard[from..]).map(|end| from + end) {
                if !matches!(self.heard.get(9..12), Some(code @ [b'1', ..]) if code != b"101") {
                    self.heard.truncate(end);
                    self.deaf = true;
                    break;
                }
                self.heard.drain(..end);
                from = 0;
            }
        }
    }

    pub fn take_response(&mut self) -> Spelling {
        self.deaf = true;
        Spelling(std::mem::take(&mut self.heard))
    }
}

/// Empty lines before a head do not end it.
fn head_length(bytes: &[u8]) -> Option<usize> {
    let start = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?;
    blank_line_end(&bytes[start..]).map(|end| start + end)
}

fn blank_line_end(bytes: &[u8]) -> Option<usize> {
    static ENDINGS: LazyLock<[Finder<'static>; 2]> = LazyLock::new(|| [Finder::new("\n\r\n"), Finder::new("\n\n")]);
    let [usual, bare] = &*ENDINGS;
    let end = usual.find(bytes).map(|at| at + 3);
    bare.find(&bytes[..end.unwrap_or(bytes.len())]).map(|at| at + 2).or(end)
}

/// Stands between hyper and a socket, and respells the next head that hyper writes.
#[derive(Default)]
pub struct Speller {
    next: Option<Spelling>,
    head: Vec<u8>,
    /// The end of `head` that the socket has yet to take.
    unwritten: usize,
}

impl Speller {
    pub fn expect(&mut self, spelling: Spelling) {
        self.next = Some(spelling);
    }

    /// The last head written, unless another is expected.
    pub fn last_head(&self) -> Option<&[u8]> {
        self.next.is_none().then_some(&self.head)
    }

    /// hyper keeps heads in a buffer of their own, which is the first of `parts` until it is written whole.
    pub fn write(
        &mut self,
        parts: &[IoSlice<'_>],
        write: impl FnOnce(&[IoSlice<'_>]) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let Some((first, others)) = parts.split_first() else { return write(parts) };
        if self.unwritten == 0
            && let Some(spelling) = self.next.take()
        {
            self.head.clear();
            self.head.extend_from_slice(first);
            spelling.apply(&mut self.head);
            self.unwritten = first.len();
        }
        if self.unwritten == 0 {
            return write(parts);
        }
        // With another head behind this one in the buffer, this one goes alone.
        let others = if first.len() == self.unwritten { others } else { &[] };
        let mut respelt = SmallVec::<[IoSlice<'_>; 4]>::new();
        respelt.push(IoSlice::new(&self.head[self.head.len() - self.unwritten..]));
        respelt.extend_from_slice(others);
        let written = ready!(write(&respelt))?;
        self.unwritten = self.unwritten.saturating_sub(written);
        Poll::Ready(Ok(written))
    }
}

#[cfg(test)]
mod tests;
