//! Encrypts and decrypts tokens with the current keys. Each worker caches the tokens that it has decrypted.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use xxhash_rust::xxh3::xxh3_64;

use super::keys::KeySet;
use super::rejection::Rejection;
use super::token::{self, Claims, Opened};

const CACHE_ENTRIES: usize = 512;
/// Fits a token with a typical cookie scope. Longer tokens are decrypted on every request.
const MAX_CACHED_TOKEN_BYTES: usize = 112;

pub(super) struct TokenCodec {
    current: ArcSwap<Generation>,
}

struct Generation {
    /// Unique in the process, so that a change of keys invalidates the cache.
    number: u64,
    keys: KeySet,
}

/// An authenticated token and its claims. Timeouts and pods are still checked on each request.
struct CacheEntry {
    generation: u64,
    name: u64,
    length: usize,
    text: [u8; MAX_CACHED_TOKEN_BYTES],
    opened: Opened,
}

thread_local! {
    static OPENED: RefCell<Box<[Option<CacheEntry>]>> = RefCell::new((0..CACHE_ENTRIES).map(|_| None).collect());
}

impl TokenCodec {
    pub fn new(keys: KeySet) -> Self {
        Self { current: ArcSwap::new(Generation::next(keys)) }
    }

    pub fn set_keys(&self, keys: KeySet) {
        self.current.store(Generation::next(keys));
    }

    pub fn seal(&self, name: &str, claims: &Claims, cookie_scope: &[u8], now_ms: u64) -> Option<String> {
        token::seal(self.current.load().keys.sealing(now_ms), name, claims, cookie_scope)
    }

    pub fn open(&self, name: &str, text: &[u8], now_ms: u64) -> Result<Opened, Rejection> {
        let opened = self.current.load().open(name, text)?;
        if opened.key_until_ms.is_some_and(|until| until <= now_ms) { Err(Rejection::UnknownKey) } else { Ok(opened) }
    }

    /// The encoded cookie scope of an authentic token. It is rarely needed, so it is not cached.
    pub fn cookie_scope(&self, name: &str, text: &[u8]) -> Option<Vec<u8>> {
        let mut cookie_scope = Vec::new();
        token::open(&self.current.load().keys, name, text, |found| cookie_scope.extend(found))
            .ok()
            .map(|_| cookie_scope)
    }

    /// Whether the token should be reissued, because its key will expire and a longer-lived key is now sealing.
    pub fn is_retiring(&self, token: &Opened, now_ms: u64) -> bool {
        token.key_until_ms.is_some_and(|until| {
            self.current.load().keys.sealing(now_ms).until_ms().is_none_or(|successor| successor > until)
        })
    }
}

impl Generation {
    fn next(keys: KeySet) -> Arc<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { number: COUNT.fetch_add(1, Ordering::Relaxed), keys })
    }

    fn open(&self, name: &str, text: &[u8]) -> Result<Opened, Rejection> {
        let decrypt = || token::open(&self.keys, name, text, |_| ());
        let mut padded = [0; MAX_CACHED_TOKEN_BYTES];
        let Some(start) = padded.get_mut(..text.len()) else { return decrypt() };
        start.copy_from_slice(text);
        let (generation, name, length) = (self.number, xxh3_64(name.as_bytes()), text.len());
        OPENED.with_borrow_mut(|slots| match &mut slots[xxh3_64(text) as usize % CACHE_ENTRIES] {
            Some(slot)
                if (slot.generation, slot.name, slot.length) == (generation, name, length)
                    && constant_time_eq(&slot.text, &padded) =>
            {
                Ok(slot.opened)
            }
            slot => {
                decrypt().inspect(|&opened| *slot = Some(CacheEntry { generation, name, length, text: padded, opened }))
            }
        })
    }
}

/// Compares in constant time, so that timing does not reveal how much of another user's token was guessed.
fn constant_time_eq(a: &[u8; MAX_CACHED_TOKEN_BYTES], b: &[u8; MAX_CACHED_TOKEN_BYTES]) -> bool {
    a.iter().zip(b).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
}
