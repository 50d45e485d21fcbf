//! Learn mode's table. It maps the app's session ids to the pods that issued them.

use ahash::RandomState;

use super::lru::ShardedLru;
use super::token::Claims;
use crate::snapshot::ServiceId;

pub(super) struct Learned {
    table: ShardedLru<Digest, Claims>,
    hasher: RandomState,
}

/// A hash of a session id, so that an entry has a fixed size and the table holds no secret.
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

    /// Scopes an id to its Service, because unrelated apps may use the same cookie names and ids.
    fn key(&self, id: Digest, service: ServiceId) -> Digest {
        Digest(self.hasher.hash_one((id, service)))
    }
}
