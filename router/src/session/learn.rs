//! Learn mode's table, from the app's own session ids to the pods that gave them out.

use ahash::RandomState;

use super::lru::ShardedLru;
use super::token::Claims;
use crate::snapshot::ServiceId;

pub(super) struct Learned {
    table: ShardedLru<Digest, Claims>,
    hasher: RandomState,
}

/// Stands for a session id, so that an entry has a fixed size and the table holds no secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest(u64);

impl Learned {
    pub fn new() -> Self {
        Self { table: ShardedLru::new(), hasher: RandomState::new() }
    }

    pub fn digest(&self, name: &str, value: &[u8]) -> Digest {
        Digest(self.hasher.hash_one((name, value)))
    }

    pub fn get(&self, id: Digest, service: ServiceId) -> Option<Claims> {
        self.table.with(self.key(id, service), |claims| *claims)
    }

    pub fn touch(&self, id: Digest, service: ServiceId, now_ms: u64) {
        self.table.with(self.key(id, service), |claims| claims.used_ms = now_ms);
    }

    pub fn put(&self, id: Digest, claims: Claims) {
        self.table.insert(self.key(id, claims.backend.service), claims);
    }

    pub fn forget(&self, id: Digest, service: ServiceId) {
        self.table.remove(self.key(id, service));
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Unrelated apps use the same cookie names, and may give out the same ids.
    fn key(&self, id: Digest, service: ServiceId) -> Digest {
        Digest(self.hasher.hash_one((id, service)))
    }
}
