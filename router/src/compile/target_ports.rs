//! Decides which Gateway holds each of the routers' ports in a cluster.
//!
//! An allocation is stored as a `targetPort` of the Gateway's Service, which anyone in its namespace can edit. So a
//! `targetPort` is only a claim. The compiler and the allocator both settle claims here.

use std::ops::Range;

use ahash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Below the ports that Linux picks for outgoing connections, and those of NodePort Services.
pub const RANGE: Range<u16> = 20_000..30_000;

/// A port of a Gateway's Service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub gateway_uid: Box<str>,
    pub port: u16,
    pub target: u16,
}

/// The claim that holds each target port.
#[derive(Clone, Default)]
pub struct TargetPorts(HashMap<u16, Claim>);

impl TargetPorts {
    /// The holders after `self`, given all of today's claims with those of the oldest Service first.
    ///
    /// A holder keeps its port for as long as it claims it. Any other contested port goes to the claim that has it
    /// earliest among its [`candidates`], which is most likely the one that it was allocated for.
    pub fn settle(&self, claims: impl IntoIterator<Item = Claim>) -> Self {
        let mut claims: Vec<_> = claims.into_iter().filter(|claim| RANGE.contains(&claim.target)).collect();
        claims.sort_by_cached_key(|claim| {
            let steps = usize::from(claim.target - RANGE.start) + RANGE.len() - offset(&claim.gateway_uid, claim.port);
            (!self.holds(claim), steps % RANGE.len())
        });
        Self(claims.into_iter().rev().map(|claim| (claim.target, claim)).collect())
    }

    pub fn holds(&self, claim: &Claim) -> bool {
        self.0.get(&claim.target) == Some(claim)
    }
}

/// The target ports to try for a Gateway's port. They start at a hash, to avoid reusing a port that another Gateway
/// just released and that may still receive its connections.
pub fn candidates(gateway_uid: &str, port: u16) -> impl Iterator<Item = u16> + use<> {
    RANGE.cycle().skip(offset(gateway_uid, port)).take(RANGE.len())
}

fn offset(gateway_uid: &str, port: u16) -> usize {
    (xxh3_64_with_seed(gateway_uid.as_bytes(), port.into()) % RANGE.len() as u64) as usize
}
