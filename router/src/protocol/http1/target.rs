//! Carries request targets that `http::Uri` rejects and servers accept: those with a raw `"`, `<`, `>` or backtick, or
//! with bytes that are not UTF-8.
//!
//! Such bytes are percent-encoded for matching and filters, and put back when the request is written in HTTP/1.

use std::borrow::Cow;
use std::collections::HashMap;

use bytes::Bytes;
use http::{Uri, request};
use percent_encoding::{AsciiSet, percent_encode};

use crate::protocol::message::Malformed;

/// percent_encode also encodes every byte that is not ASCII.
const REJECTED: &AsciiSet = &AsciiSet::EMPTY.add(b'"').add(b'<').add(b'>').add(b'`');
/// The most that a `Uri` holds.
const MAX_BYTES: usize = u16::MAX as usize - 1;

/// The target as it was received, in the extensions of a request whose `uri` differs from it.
#[derive(Clone)]
struct RawTarget(Bytes);

#[inline]
pub fn set(head: &mut request::Parts, target: Bytes) -> Result<(), Malformed> {
    head.uri = match Uri::from_maybe_shared(target.clone()) {
        Ok(uri) => uri,
        Err(_) => {
            // `Uri` drops a fragment too.
            let target = target.slice(..memchr::memchr(b'#', &target).unwrap_or(target.len()));
            let encoded = encode(&target).into_owned();
            let error = if encoded.len() > MAX_BYTES { Malformed::TargetTooLong } else { Malformed::Target };
            head.extensions.insert(RawTarget(target));
            Uri::try_from(encoded).map_err(|_| error)?
        }
    };
    Ok(())
}

/// The path and query to write. After a filter's edit, the segments, names and values that it left keep their bytes.
#[inline]
pub fn get(head: &request::Parts) -> Cow<'_, [u8]> {
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    match head.extensions.get() {
        None => target.as_bytes().into(),
        Some(RawTarget(raw)) if encode(raw) == target => raw[..].into(),
        Some(RawTarget(raw)) => restore(target.as_bytes(), raw).into(),
    }
}

fn encode(raw: &[u8]) -> Cow<'_, str> {
    percent_encode(raw, REJECTED).into()
}

fn restore(edited: &[u8], raw: &[u8]) -> Vec<u8> {
    let is_separator = |byte: &u8| b"/?&=;".contains(byte);
    let originals: HashMap<Vec<u8>, &[u8]> =
        raw.split(is_separator).map(|piece| (encode(piece).as_bytes().to_vec(), piece)).collect();
    let mut restored = Vec::with_capacity(edited.len());
    for piece in edited.split_inclusive(is_separator) {
        let (text, separator) = piece.split_at(piece.len() - usize::from(piece.last().is_some_and(is_separator)));
        restored.extend_from_slice(originals.get(text).unwrap_or(&text));
        restored.extend_from_slice(separator);
    }
    restored
}
