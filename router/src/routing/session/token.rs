//! The token's stored format: AES-256-GCM-SIV, then base64url without padding. Numbers are big-endian.
//!
//! ```text
//! clear   version 1 | key id 2 | random 3 | masked id 4       these, and two zero bytes, are the nonce
//! sealed  service 8 | port 2 | repeat 1 | pod 8 | issued 6 | used 6 | cookie scope 0..=255
//! tag     16                                                  the session's name is the associated data
//! ```
//!
//! GCM-SIV stays safe when a nonce repeats, which lets the random part be short and nodes seal without coordination.
//!
//! The session's id is random too. It is masked anew in each token, so that the tokens of one session look unrelated. Any
//! seven bytes give some id, so a token that was sealed with seven random ones is counted like any other.
//!
//! A value holds one token for each backend that the user has reached, joined by dots.

use aws_lc_rs::aead::{Aad, Nonce};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Buf, BufMut};
use nodeway_ebpf::hash::score;
use serde::{Deserialize, Serialize};

use super::keys::{Key, KeySet};
use super::rejection::Rejection;
use crate::routing::balance::split::BackendId;
use crate::routing::counts::SessionId;
use crate::routing::snapshot::{PodId, ServiceId};

const VERSION: u8 = 1;
const HEADER: usize = 10;
const CLAIMS: usize = 31;
const TAG: usize = 16;
const SALT: usize = 3;
const TIME: usize = 6;
const MAX_SCOPE_BYTES: usize = 255;
const MAX_BYTES: usize = HEADER + CLAIMS + MAX_SCOPE_BYTES + TAG;

/// The length of a token without a cookie scope.
pub(super) const MIN_CHARS: usize = (HEADER + CLAIMS + TAG) * 4 / 3;
const MAX_CHARS: usize = MAX_BYTES * 4 / 3;

/// The contents of a token. Times are Unix milliseconds. Its JSON is the stored format of a learned session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claims {
    pub id: SessionId,
    #[serde(flatten)]
    pub backend: BackendId,
    pub pod: PodId,
    #[serde(rename = "issued")]
    pub issued_ms: u64,
    #[serde(rename = "used")]
    pub used_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Opened {
    pub claims: Claims,
    pub key: u16,
    /// When that key stops opening tokens, if it is being retired.
    pub key_until_ms: Option<u64>,
}

pub(super) const LIST_SEPARATOR: u8 = b'.';
/// This many take 2,463 characters.
pub(super) const MAX_LISTED: usize = 32;

/// The tokens of a value, which is usually just one.
pub(super) fn listed(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let separators = memchr::memchr_iter(LIST_SEPARATOR, text).take(MAX_LISTED - 1);
    let mut start = 0;
    separators.chain([text.len()]).map(move |end| {
        let token = &text[start..end];
        start = end + 1;
        token
    })
}

/// Whether each token of `text` has a token's length and alphabet, whoever sealed it.
pub(super) fn has_shape(text: &[u8]) -> bool {
    listed(text).all(|token| {
        (MIN_CHARS..=MAX_CHARS).contains(&token.len())
            && token.iter().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    })
}

/// Encrypts a token. [`open`] returns `cookie_scope` unchanged, unless it was too long and was left out.
pub(super) fn seal(key: &Key, name: &str, claims: &Claims, cookie_scope: &[u8]) -> Option<String> {
    let cookie_scope = if cookie_scope.len() <= MAX_SCOPE_BYTES { cookie_scope } else { &[] };
    let mut bytes = Vec::with_capacity(HEADER + CLAIMS + cookie_scope.len() + TAG);
    bytes.put_u8(VERSION);
    bytes.put_u16(key.id);
    let salt = fastrand::u64(..1 << (8 * SALT));
    bytes.put_uint(salt, SALT);
    bytes.put_u32(claims.id.0 ^ id_mask(key, salt));
    bytes.put_u64(claims.backend.service.0);
    bytes.put_u16(claims.backend.port);
    bytes.put_u8(claims.backend.repeat);
    bytes.put_u64(claims.pod.0);
    bytes.put_uint(claims.issued_ms, TIME);
    bytes.put_uint(claims.used_ms, TIME);
    bytes.put_slice(cookie_scope);
    let (header, body) = bytes.split_first_chunk_mut()?;
    let tag = key.cipher.seal_in_place_separate_tag(nonce(header), Aad::from(name), body).ok()?;
    bytes.put_slice(tag.as_ref());
    Some(URL_SAFE_NO_PAD.encode(bytes))
}

/// Decrypts a token that was sealed for the session `name`, and passes its cookie scope to `read_scope`. Does not check
/// timeouts.
pub(super) fn open(
    keys: &KeySet,
    name: &str,
    text: &[u8],
    read_scope: impl FnOnce(&[u8]),
) -> Result<Opened, Rejection> {
    if !(MIN_CHARS..=MAX_CHARS).contains(&text.len()) {
        return Err(Rejection::Malformed);
    }
    let mut buffer = [0; MAX_BYTES];
    let length = URL_SAFE_NO_PAD.decode_slice(text, &mut buffer).map_err(|_| Rejection::Malformed)?;
    let (header, sealed) = buffer[..length].split_first_chunk_mut::<HEADER>().ok_or(Rejection::Malformed)?;
    let [VERSION, high, low, s0, s1, s2, masked_id @ ..] = *header else { return Err(Rejection::Malformed) };
    let key = keys.key(u16::from_be_bytes([high, low])).ok_or(Rejection::UnknownKey)?;
    let body = key.cipher.open_in_place(nonce(header), Aad::from(name), sealed).map_err(|_| Rejection::Forged)?;

    let (mut fields, cookie_scope) = body.split_at_checked(CLAIMS).ok_or(Rejection::Malformed)?;
    let salt = u32::from_be_bytes([0, s0, s1, s2]).into();
    let claims = Claims {
        id: SessionId(u32::from_be_bytes(masked_id) ^ id_mask(key, salt)),
        backend: BackendId { service: ServiceId(fields.get_u64()), port: fields.get_u16(), repeat: fields.get_u8() },
        pod: PodId(fields.get_u64()),
        issued_ms: get_time(&mut fields),
        used_ms: get_time(&mut fields),
    };
    read_scope(cookie_scope);
    Ok(Opened { claims, key: key.id, key_until_ms: key.until_ms() })
}

/// As [`open`], but refuses a token whose key has ended.
pub(super) fn open_at(keys: &KeySet, name: &str, text: &[u8], now_ms: u64) -> Result<Opened, Rejection> {
    let opened = open(keys, name, text, |_| ())?;
    if opened.key_until_ms.is_some_and(|until| until <= now_ms) { Err(Rejection::UnknownKey) } else { Ok(opened) }
}

fn get_time(fields: &mut &[u8]) -> u64 {
    u64::from(fields.get_u16()) << u32::BITS | u64::from(fields.get_u32())
}

fn id_mask(key: &Key, salt: u64) -> u32 {
    score(key.id_mask, salt) as u32
}

fn nonce(header: &[u8; HEADER]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..HEADER].copy_from_slice(header);
    Nonce::assume_unique_for_key(nonce)
}
