//! Decides which Gateway holds each of the routers' ports in a cluster.
//!
//! An allocation is stored as a `targetPort` of the Gateway's Service, which anyone in its namespace can edit. So a
//! `targetPort` is only a claim. The compiler and the allocator both settle claims here.

use std::ops::Range;

use ahash::HashMap;
use arcstr::ArcStr;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Below the ports that Linux picks for outgoing connections, and those of NodePort Services.
pub const RANGE: Range<u16> = 20_000..30_000;
/// The most ports that the Gateways of one namespace may hold, so that no tenant can take them all.
pub const MAX_PER_NAMESPACE: usize = 1000;

/// A port of a Gateway's Service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub namespace: ArcStr,
    pub gateway_uid: Box<str>,
    pub port: u16,
    pub target: u16,
}

/// The Gateway's uid and the listener's port that hold each target port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TargetPorts(pub HashMap<u16, (Box<str>, u16)>);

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
        let mut holders = HashMap::default();
        let mut counts = HashMap::<_, usize>::default();
        for claim in claims {
            let count = counts.entry(claim.namespace).or_default();
            if *count < MAX_PER_NAMESPACE && !holders.contains_key(&claim.target) {
                *count += 1;
                holders.insert(claim.target, (claim.gateway_uid, claim.port));
            }
        }
        Self(holders)
    }

    pub fn holds(&self, claim: &Claim) -> bool {
        self.0.get(&claim.target).is_some_and(|(uid, port)| *uid == claim.gateway_uid && *port == claim.port)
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
