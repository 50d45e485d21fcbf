//! A pod's sessions at one moment, as a router reports them.

use serde::{Deserialize, Serialize};

use super::id::SessionId;

/// The ids of all sessions whose level is at least `level`. Every router leaves out the same ids, so
/// the union of two samples is a sample of the union.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    pub(super) level: usize,
    pub(super) ids: Vec<SessionId>,
}

impl Sample {
    /// Exact at level 0, and otherwise an estimate.
    pub fn count(&self) -> u64 {
        scale(self.ids.len(), self.level)
    }

    /// Adds another router's sessions. One that both have seen counts once.
    pub fn merge(&mut self, other: Self) {
        self.level = self.level.max(other.level);
        self.ids.extend(other.ids);
        self.ids.retain(|id| id.level() >= self.level);
        self.ids.sort_unstable();
        self.ids.dedup();
    }
}

/// The number of sessions that so many `ids` of at least this level stand for.
pub(super) fn scale(ids: usize, level: usize) -> u64 {
    (ids as u64).saturating_mul(1 << level.min(u32::BITS as usize))
}
