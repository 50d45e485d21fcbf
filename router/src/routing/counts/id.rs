//! The number that tells one session from another.

use std::fmt;

/// Drawn at random when a session starts, and kept while its token is replaced or it moves. It opens nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct SessionId(pub u32);

impl SessionId {
    /// From a random number or a hash.
    pub fn new(random: u64) -> Self {
        Self(random as u32)
    }

    /// One id in 2ⁿ has the level n or a higher one.
    pub(super) fn level(self) -> usize {
        self.0.leading_zeros() as usize
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}
