//! Keeps the spelling of HTTP/1 field names from one hop to the next.
//!
//! hyper can do this, with a second header map for each message, at a higher cost. Here a head's bytes are kept as they
//! came, and the names that go out are given the same capitals. Nothing here decides what a message means: the worst
//! that it can get wrong is a letter's case.

use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::{Poll, ready};

use bytes::Bytes;
use memchr::memchr;
use memchr::memmem::Finder;
use smallvec::SmallVec;

/// More than hyper reads ahead. A listener that holds this much has lost its place.
const MAX_AHEAD: usize = 256 * 1024;

/// A head as it was received. Empty, it leaves names in lower case.
#[derive(Clone, Default)]
pub struct Spelling(Bytes);

impl From<Bytes> for Spelling {
    fn from(head: Bytes) -> Self {
        Self(head)
    }
}

impl Spelling {
    pub fn names(&self) -> Names<'_> {
        Names { ahead: next_line(&self.0), passed: SmallVec::new() }
    }

    /// Respells a head whose names are in lower case.
    fn apply(&self, mut head: &mut [u8]) {
        let mut names = self.names();
        while let Some(end) = memchr(b'\n', head) {
            head = &mut head[end + 1..];
            let Some(colon) = memchr(b':', head) else { break };
            if let Some(name) = names.take(&head[..colon]) {
                head[..colon].copy_from_slice(name);
            }
        }
    }
}

fn next_line(bytes: &[u8]) -> &[u8] {
    memchr(b'\n', bytes).map_or(&[], |end| &bytes[end + 1..])
}

/// The names of a head that are still to go out. Most go out in order, and are then found at the first look.
pub struct Names<'a> {
    /// From the first line that has not been looked at.
    ahead: &'a [u8],
    /// Earlier lines whose name is not yet taken, each with all that follows it.
    passed: SmallVec<[&'a [u8]; 8]>,
}

impl<'a> Names<'a> {
    /// The spelling of the first field left that has this name.
    #[inline]
    pub fn take(&mut self, name: &[u8]) -> Option<&'a [u8]> {
        let is_named =
            |line: &[u8]| line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name);
        if let Some(index) = self.passed.iter().position(|line| is_named(line)) {
            return Some(&self.passed.remove(index)[..name.len()]);
        }
        while !self.ahead.is_empty() {
            let line = self.ahead;
            self.ahead = next_line(line);
            if is_named(line) {
                return Some(&line[..name.len()]);
            }
            self.passed.push(line);
        }
        None
    }
}

/// What comes after a head.
pub enum Follows {
    Bytes(u64),
    /// A body whose end only hyper can find.
    Unknown,
}

/// Copies request heads out of the bytes that hyper reads.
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
        Spelling(head.into())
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
