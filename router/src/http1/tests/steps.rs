//! Feeds a message to the decoder piece by piece. The fuzz targets include this file too.

use bytes::Bytes;
use http::HeaderMap;

use crate::http1::{Decoder, HeadLimits, target};
use crate::message::{BodyLength, Malformed, StreamError};

pub const LIMITS: HeadLimits = HeadLimits { bytes: 2048, fields: 100 };

#[derive(Debug, Default, PartialEq)]
pub struct Message {
    /// A request's method and target, or a response's interim and final statuses.
    pub start: Vec<u8>,
    pub fields: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
}

#[derive(Debug, PartialEq)]
pub struct Read {
    pub message: Message,
    pub keeps_alive: bool,
    pub rest: Vec<u8>,
}

/// Its bytes come `step` at a time, and then it closes.
struct Peer<'a> {
    decoder: Decoder,
    unread: Bytes,
    pieces: std::slice::Chunks<'a, u8>,
}

impl<'a> Peer<'a> {
    fn new(stream: &'a [u8], step: usize) -> Self {
        Self { decoder: Decoder::new(LIMITS), unread: Bytes::new(), pieces: stream.chunks(step) }
    }

    fn next<T>(
        &mut self,
        take: impl Fn(&mut Decoder, &mut Bytes) -> Result<Option<T>, Malformed>,
    ) -> Result<T, StreamError> {
        loop {
            if let Some(taken) = take(&mut self.decoder, &mut self.unread)? {
                return Ok(taken);
            }
            self.unread = [&self.unread, self.pieces.next().ok_or(StreamError::Eof)?].concat().into();
        }
    }

    fn finish(mut self, start: Vec<u8>, fields: HeaderMap, length: BodyLength) -> Result<Read, StreamError> {
        let mut message = Message { start, fields, ..Message::default() };
        while !self.decoder.is_done() {
            let frame = match self.next(Decoder::frame) {
                Err(StreamError::Eof) => self.decoder.end_of_stream().ok_or(StreamError::Eof)?,
                frame => frame?,
            };
            assert_eq!(frame.end, self.decoder.is_done());
            message.body.extend(frame.data);
            message.trailers.extend(frame.trailers.map(|trailers| trailers.fields).unwrap_or_default());
        }
        match length {
            BodyLength::Empty => assert!(message.body.is_empty()),
            BodyLength::Known(bytes) => assert_eq!(message.body.len() as u64, bytes),
            BodyLength::Unknown => {}
        }
        let rest = self.unread.iter().chain(self.pieces.flatten()).copied().collect();
        Ok(Read { message, keeps_alive: self.decoder.keeps_alive(), rest })
    }
}

#[allow(dead_code, reason = "each fuzz target reads one kind of message")]
pub fn read_request(stream: &[u8], step: usize) -> Result<Read, StreamError> {
    let mut peer = Peer::new(stream, step);
    let head = peer.next(Decoder::request)?;
    let start = [head.parts.method.as_str().as_bytes(), b" ", &target::get(&head.parts)].concat();
    peer.finish(start, head.parts.headers, head.length)
}

#[allow(dead_code, reason = "each fuzz target reads one kind of message")]
pub fn read_response(stream: &[u8], step: usize, to_head: bool) -> Result<Read, StreamError> {
    let (mut peer, mut statuses) = (Peer::new(stream, step), Vec::new());
    loop {
        let head = peer.next(|decoder, bytes| decoder.response(bytes, to_head))?;
        statuses.push(head.parts.status.as_str().to_owned());
        if !head.is_interim() {
            return peer.finish(statuses.join(" ").into(), head.parts.headers, head.length);
        }
    }
}
