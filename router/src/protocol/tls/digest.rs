//! Tells TLS settings apart.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

/// The key is random, so that nobody can make settings that share another team's connections.
pub fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}
