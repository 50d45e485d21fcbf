//! Rendezvous hashing: a key goes to the pod with the highest [`score`].
//!
//! The connect hook and the proxy both choose with these functions, on every node, so their results are a
//! stored format: a change would move users at an upgrade.

/// The SplitMix64 finaliser, which needs neither a table nor a loop and so suits the verifier.
#[inline(always)]
const fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The hash key of a client address, given as IPv6 octets (IPv4 in its mapped form).
#[inline(always)]
pub const fn client_key(address: [u8; 16]) -> u64 {
    let address = u128::from_le_bytes(address);
    mix(mix(address as u64) ^ (address >> 64) as u64)
}

/// The rendezvous score of `key` for the pod with identity `pod`.
#[inline(always)]
pub const fn score(key: u64, pod: u64) -> u64 {
    mix(key ^ pod)
}
