//! Feeds a response to the reader piece by piece. The fuzz target includes this file too.

use bytes::Bytes;
use http::{HeaderMap, Response, Version};
use hyper::body::Frame;
use hyper::ext::ReasonPhrase;

use super::{LIMITS, Malformed, Reader};

#[derive(Debug, Default, PartialEq)]
pub struct Message {
    pub status: u16,
    pub reason: Option<ReasonPhrase>,
    pub fields: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
}

impl Message {
    pub fn of<B>(response: &Response<B>) -> Self {
        let (status, reason) = (response.status().as_u16(), response.extensions().get().cloned());
        Self { status, reason, fields: response.headers().clone(), ..Self::default() }
    }

    pub fn add(&mut self, frame: Frame<Bytes>) {
        self.body.extend(frame.data_ref().into_iter().flatten());
        self.trailers.extend(frame.into_trailers().unwrap_or_default());
    }
}

#[derive(Debug, PartialEq)]
pub struct Read {
    pub message: Message,
    pub version: Version,
    pub may_go_on: bool,
    pub rest: Vec<u8>,
}

/// The bytes come `step` at a time, and then the backend closes.
pub fn read_in_steps(stream: &[u8], step: usize, bodiless: bool) -> Result<Read, Malformed> {
    let (mut reader, mut unread, mut pieces) = (Reader::new(LIMITS), Bytes::new(), stream.chunks(step));
    let mut more = |unread: &mut Bytes| pieces.next().map(|piece| *unread = [unread, piece].concat().into());
    reader.expect(bodiless);
    let (mut message, version) = loop {
        match reader.head(&mut unread)? {
            Some((response, _)) => break (Message::of(&response), response.version()),
            None => more(&mut unread).ok_or(Malformed::CutShort)?,
        }
    };
    let stated = reader.remaining();
    while !reader.is_done() {
        match reader.frame(&mut unread)? {
            Some(frame) => message.add(frame),
            None if reader.is_done() || more(&mut unread).is_some() => {}
            None => reader.end_of_stream()?,
        }
    }
    assert!(stated.is_none_or(|length| length == message.body.len() as u64));
    while more(&mut unread).is_some() {}
    Ok(Read { message, version, may_go_on: reader.may_go_on(), rest: unread.into() })
}
