//! The stored format of a learned session, version 1, and how long the store keeps it.
//!
//! A session is a hash whose key ends in its digest. It has a field for each Service that gave out the id.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::token::Claims;
use crate::routing::session_config::Persistence;
use crate::routing::snapshot::ServiceId;

/// A router compares a session that is in use with the store at least this often.
const MAX_SYNC_INTERVAL: Duration = Duration::from_secs(10);
/// The store keeps a session without an idle timeout for this long after its last use.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A hash of a session id, so that an entry has a fixed size and the table holds no secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(pub(super) u64);

impl Digest {
    /// Its key in the store.
    pub fn stored_key(self) -> String {
        format!("nodeway:learned:1:{:016x}", self.0)
    }
}

/// A field's value, as JSON. Times are Unix milliseconds. Later releases may add members.
#[derive(Serialize, Deserialize)]
struct Value {
    #[serde(flatten)]
    claims: Claims,
    placed: u64,
}

pub(super) fn field(service: ServiceId) -> String {
    format!("{:016x}", service.0)
}

pub(super) fn encode(claims: &Claims, placed_ms: u64) -> Vec<u8> {
    serde_json::to_vec(&Value { claims: *claims, placed: placed_ms }).unwrap_or_default()
}

/// The claims, and when the session came to its pod.
pub(super) fn decode(bytes: &[u8]) -> Option<(Claims, u64)> {
    let Value { claims, placed } = serde_json::from_slice(bytes).ok()?;
    Some((claims, placed))
}

impl Persistence {
    /// How far the store's time of last use may be behind.
    pub(super) fn sync_interval_ms(&self) -> u64 {
        millis(self.refresh_interval().map_or(MAX_SYNC_INTERVAL, |interval| interval.min(MAX_SYNC_INTERVAL)))
    }

    /// For how long from now a session can still be honoured, unless it is used again.
    pub(super) fn stored_lifetime_ms(&self, claims: &Claims, now_ms: u64) -> u64 {
        let idle = millis(self.idle_timeout.unwrap_or(DEFAULT_LIFETIME)).saturating_add(self.sync_interval_ms());
        let age = now_ms.saturating_sub(claims.issued_ms);
        self.absolute_timeout.map_or(idle, |limit| idle.min(millis(limit).saturating_sub(age)))
    }
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
