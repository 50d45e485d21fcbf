//! A bounded map that workers share. Each shard has its own lock, and evicts its least recently used entry.

use std::hash::Hash;
use std::num::NonZeroUsize;

use ahash::RandomState;
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

const SHARDS: usize = 32;
const SHARD_ENTRIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(in crate::routing) struct ShardedLru<K, V> {
    shards: [Mutex<LruCache<K, V, RandomState>>; SHARDS],
    hasher: RandomState,
}

impl<K: Eq + Hash, V> Default for ShardedLru<K, V> {
    fn default() -> Self {
        let shards = std::array::from_fn(|_| {
            // `with_hasher` would allocate for the limit at once, and most routers never use the table.
            let mut shard = LruCache::unbounded_with_hasher(RandomState::new());
            shard.resize(SHARD_ENTRIES);
            Mutex::new(shard)
        });
        Self { shards, hasher: RandomState::new() }
    }
}

impl<K: Copy + Eq + Hash, V> ShardedLru<K, V> {
    /// Reads or changes an entry, which counts as a use.
    pub fn with<T>(&self, key: K, visit: impl FnOnce(&mut V) -> T) -> Option<T> {
        self.shard(key).get_mut(&key).map(visit)
    }

    pub fn insert(&self, key: K, value: V) {
        self.shard(key).put(key, value);
    }

    pub fn remove(&self, key: K) {
        self.shard(key).pop(&key);
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// Locks the shard that holds `key`, or would.
    pub fn shard(&self, key: K) -> MutexGuard<'_, LruCache<K, V, RandomState>> {
        self.shards[self.hasher.hash_one(key) as usize % SHARDS].lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_entries_stays_within_the_limit_and_spares_what_is_in_use() {
        let table = ShardedLru::default();
        for key in 0..400_000_u32 {
            table.insert(key, ());
            if key % 10_000 == 0 {
                assert_eq!(table.with(0, |_| ()), Some(()), "after {key} entries");
            }
        }
        assert_eq!(table.len(), 131_072);
        assert_eq!(table.with(1, |_| ()), None);
        assert!((280_000..400_000).all(|key| table.with(key, |_| ()).is_some()), "the latest 120,000 are kept");
    }
}
