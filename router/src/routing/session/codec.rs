//! Encrypts and decrypts tokens with the current keys.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::keys::KeySet;
use super::rejection::Rejection;
use super::token::{self, Claims, Opened};

pub(super) struct TokenCodec {
    keys: ArcSwap<KeySet>,
}

impl TokenCodec {
    pub fn new(keys: KeySet) -> Self {
        Self { keys: ArcSwap::from_pointee(keys) }
    }

    pub fn set_keys(&self, keys: KeySet) {
        self.keys.store(Arc::new(keys));
    }

    pub fn seal(&self, name: &str, claims: &Claims, cookie_scope: &[u8], now_ms: u64) -> Option<String> {
        token::seal(self.keys.load().sealing(now_ms), name, claims, cookie_scope)
    }

    pub fn open(&self, name: &str, text: &[u8], now_ms: u64) -> Result<Opened, Rejection> {
        let opened = token::open(&self.keys.load(), name, text, |_| ())?;
        if opened.key_until_ms.is_some_and(|until| until <= now_ms) { Err(Rejection::UnknownKey) } else { Ok(opened) }
    }

    /// The encoded cookie scope of an authentic token.
    pub fn cookie_scope(&self, name: &str, text: &[u8]) -> Option<Vec<u8>> {
        let mut cookie_scope = Vec::new();
        token::open(&self.keys.load(), name, text, |found| cookie_scope.extend(found)).ok()?;
        Some(cookie_scope)
    }

    /// Whether the token should be reissued, because its key will expire and a longer-lived key is now sealing.
    pub fn is_retiring(&self, token: &Opened, now_ms: u64) -> bool {
        let Some(until) = token.key_until_ms else { return false };
        self.keys.load().sealing(now_ms).until_ms().is_none_or(|successor| successor > until)
    }
}
