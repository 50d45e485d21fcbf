//! A bounded map that workers share. It evicts approximately the least recently used entries.

use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ahash::{HashMap, RandomState};

const SHARDS: usize = 32;
/// Seven eighths of a power of two, which is the most that a `HashMap` holds before it doubles.
const GENERATION: usize = 3_584;

pub(super) struct ShardedLru<K, V> {
    shards: [Mutex<Shard<K, V>>; SHARDS],
    hasher: RandomState,
}

/// Used entries move to `young`. When `young` is full it replaces `old`, whose remaining entries are evicted. This
/// approximates LRU without maintaining a list.
struct Shard<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K: Copy + Eq + Hash, V> ShardedLru<K, V> {
    pub fn new() -> Self {
        let shard = |_| Mutex::new(Shard { young: HashMap::default(), old: HashMap::default() });
        Self { shards: std::array::from_fn(shard), hasher: RandomState::new() }
    }

    /// Reads or changes an entry, which counts as a use.
    pub fn with<T>(&self, key: K, visit: impl FnOnce(&mut V) -> T) -> Option<T> {
        let mut shard = self.shard(key);
        if let Some(value) = shard.young.get_mut(&key) {
            return Some(visit(value));
        }
        let mut value = shard.old.remove(&key)?;
        let result = visit(&mut value);
        shard.insert(key, value);
        Some(result)
    }

    pub fn insert(&self, key: K, value: V) {
        let mut shard = self.shard(key);
        shard.old.remove(&key);
        shard.insert(key, value);
    }

    pub fn remove(&self, key: K) {
        let mut shard = self.shard(key);
        shard.young.remove(&key);
        shard.old.remove(&key);
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(lock).map(|shard| shard.young.len() + shard.old.len()).sum()
    }

    fn shard(&self, key: K) -> MutexGuard<'_, Shard<K, V>> {
        lock(&self.shards[self.hasher.hash_one(key) as usize % SHARDS])
    }
}

impl<K: Eq + Hash, V> Shard<K, V> {
    fn insert(&mut self, key: K, value: V) {
        if self.young.len() >= GENERATION && !self.young.contains_key(&key) {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, value);
    }
}

/// Ignores poisoning, because a panic cannot leave a shard inconsistent.
fn lock<T>(shard: &Mutex<T>) -> MutexGuard<'_, T> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_entries_stays_within_the_limit_and_spares_what_is_in_use() {
        let table = ShardedLru::new();
        for key in 0..400_000_u32 {
            table.insert(key, ());
            if key % 10_000 == 0 {
                assert_eq!(table.with(0, |_| ()), Some(()), "after {key} entries");
            }
        }
        assert!(table.len() <= 2 * SHARDS * GENERATION);
        assert_eq!(table.with(1, |_| ()), None);
        assert!((300_000..400_000).all(|key| table.with(key, |_| ()).is_some()), "the latest 100,000 are kept");
    }
}
