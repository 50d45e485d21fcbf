//! Learn mode's table. It maps the app's session ids to the pods that issued them.

use ahash::RandomState;

use super::lru::ShardedLru;
use super::token::Claims;
use crate::routing::snapshot::ServiceId;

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
        self.with(id, service, |claims| *claims)
    }

    /// The session of the first Service that gave out this id.
    pub fn first(&self, id: Digest) -> Option<Claims> {
        self.table.with(id, |claims| *claims)
    }

    pub fn touch(&self, id: Digest, service: ServiceId, now_ms: u64) {
        self.with(id, service, |claims| claims.used_ms = now_ms);
    }

    pub fn put(&self, id: Digest, claims: Claims) {
        let service = claims.backend.service;
        let key = match self.first(id) {
            Some(first) if first.backend.service != service => self.key(id, service),
            _ => id,
        };
        self.table.insert(key, claims);
    }

    pub fn forget(&self, id: Digest, service: ServiceId) {
        if self.first(id).is_some_and(|first| first.backend.service == service) {
            self.table.remove(id);
        }
        self.table.remove(self.key(id, service));
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    fn with<T>(&self, id: Digest, service: ServiceId, visit: impl Fn(&mut Claims) -> T) -> Option<T> {
        let of_first = |claims: &mut Claims| if claims.backend.service == service { Some(visit(claims)) } else { None };
        self.table.with(id, of_first).flatten().or_else(|| self.table.with(self.key(id, service), visit))
    }

    /// The key for each further Service, because unrelated apps may use the same cookie names and ids.
    fn key(&self, id: Digest, service: ServiceId) -> Digest {
        Digest(self.hasher.hash_one((id, service)))
    }
}
