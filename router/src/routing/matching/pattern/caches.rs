//! The memory that matching uses, with one limit for all patterns on a thread.
//!
//! The regex crate would keep a cache for each pattern and thread, which requests can grow to hundreds of KiB each.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use ahash::HashMap;
use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};

const LIMIT: usize = 8 << 20;

thread_local! {
    static CACHES: RefCell<Caches> = RefCell::default();
}

pub fn is_match(regex: &Arc<Regex>, value: &[u8]) -> bool {
    CACHES.with_borrow_mut(|caches| caches.is_match(regex, value))
}

#[derive(Default)]
struct Caches {
    entries: HashMap<*const Regex, Entry>,
    bytes: usize,
}

struct Entry {
    /// Keeps the key's address from being used again.
    regex: Weak<Regex>,
    cache: Box<Cache>,
    /// The most that it has held, since a cache that clears itself keeps its allocations.
    bytes: usize,
}

impl Caches {
    fn is_match(&mut self, regex: &Arc<Regex>, value: &[u8]) -> bool {
        let key = Arc::as_ptr(regex);
        if self.entries.len() == self.entries.capacity() && !self.entries.contains_key(&key) {
            self.shrink_to(LIMIT);
        }
        let new = || Entry { regex: Arc::downgrade(regex), cache: Box::new(regex.create_cache()), bytes: 0 };
        let entry = self.entries.entry(key).or_insert_with(new);
        let matches = regex.is_match_with(&mut entry.cache, &Input::new(value));
        let growth = (size_of::<Cache>() + entry.cache.memory_usage()).saturating_sub(entry.bytes);
        entry.bytes += growth;
        self.bytes += growth;
        if self.bytes > LIMIT {
            self.shrink_to(LIMIT / 2);
        }
        matches
    }

    /// Drops the caches of patterns that are gone, and then the largest, so that costly patterns evict one another.
    fn shrink_to(&mut self, bytes: usize) {
        self.entries.retain(|_, entry| entry.regex.strong_count() > 0);
        let mut sizes: Vec<_> = self.entries.iter().map(|(key, entry)| (entry.bytes, *key)).collect();
        sizes.sort_unstable();
        self.bytes = sizes.iter().map(|(size, _)| size).sum();
        while self.bytes > bytes {
            let Some((size, key)) = sizes.pop() else { break };
            self.entries.remove(&key);
            self.bytes -= size;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_caches_are_evicted_to_keep_the_limit_and_small_ones_stay() {
        let mut caches = Caches::default();
        let small = Arc::new(Regex::new("^a+$").unwrap());
        assert!(caches.is_match(&small, b"aa"));
        let large = Regex::new("^[ab]{20000}c?$").unwrap();
        let copies: Vec<_> = (0..64).map(|_| Arc::new(large.clone())).collect();
        for regex in &copies {
            assert!(!caches.is_match(regex, &[b'c'; 20_000]));
            assert!(caches.bytes <= LIMIT);
        }
        assert!(caches.entries.len() < copies.len() && caches.entries.contains_key(&Arc::as_ptr(&small)));

        drop(copies);
        caches.shrink_to(LIMIT);
        assert_eq!(caches.entries.len(), 1);
    }
}
