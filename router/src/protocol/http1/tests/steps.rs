//! Feeds a message to the decoder piece by piece. The fuzz targets include this file too.

use bytes::Bytes;
use http::HeaderMap;

use crate::protocol::http1::{Decoder, Encoder, Expected, HeadLimits, RequestContext, target};
use crate::protocol::message::{BodyLength, Malformed, StreamError, is_hop_by_hop};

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
    let mut peer = Peer::new(stream, step);
    let mut statuses = Vec::new();
    loop {
        let expected = Expected { is_bodiless: to_head, may_be_verbatim: false };
        let head = peer.next(|decoder, bytes| decoder.response(bytes, expected))?;
        statuses.push(head.parts.status.as_str().to_owned());
        if !head.is_interim() {
            return peer.finish(statuses.join(" ").into(), head.parts.headers, head.length);
        }
    }
}

/// Passes a response's head on verbatim, and checks that the client gets what it would if the fields had been parsed.
/// False if the head cannot go verbatim.
#[allow(dead_code, reason = "each fuzz target reads one kind of message")]
pub fn check_verbatim(stream: &[u8], request: RequestContext) -> bool {
    let decode = |may_be_verbatim| {
        let mut decoder = Decoder::new(LIMITS);
        let mut bytes = Bytes::copy_from_slice(stream);
        let head = decoder.response(&mut bytes, Expected { is_bodiless: request.is_head, may_be_verbatim });
        Some((head.ok()??, (decoder.keeps_alive(), decoder.sized_rest(), decoder.is_done(), bytes)))
    };
    let Some((verbatim, state)) = decode(true).filter(|(head, _)| head.verbatim.is_some()) else { return false };
    let (mut parsed, parsed_state) = decode(false).expect("a verbatim head is valid");
    assert_eq!((verbatim.length, state), (parsed.length, parsed_state));
    for name in ["keep-alive", "transfer-encoding"] {
        parsed.parts.headers.remove(name);
    }
    assert!(!parsed.parts.headers.keys().any(|name| is_hop_by_hop(name) || name == "set-cookie"));
    // The encoder joins these, as a request needs.
    if parsed.parts.headers.get_all("cookie").iter().count() > 1 {
        return true;
    }
    let [verbatim, parsed] = [verbatim, parsed].map(|head| {
        let mut encoder = Encoder::default();
        let keeps_alive = encoder.response(&head, request, true);
        let mut lines: Vec<_> = encoder.parts()[0].split(|byte| *byte == b'\n').map(<[u8]>::to_vec).collect();
        // A map puts the fields of one name together.
        lines[1..].sort_by_key(|line| line.split(|byte| *byte == b':').next().map(<[u8]>::to_ascii_lowercase));
        (lines, keeps_alive, encoder.sized_rest(), encoder.ends_by_closing())
    });
    assert_eq!(verbatim, parsed);
    true
}
