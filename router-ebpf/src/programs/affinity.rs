//! Source-IP affinity for ports with no route: the hook picks the pod, and no proxy carries the connection.

use aya_ebpf::bindings::BPF_NOEXIST;
use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::hash::{client_key, score};
use nodeway_ebpf::layout::*;

use crate::maps::*;

/// The caller's pod of this Service, and whether it was kept or newly chosen.
///
/// The pod may be the caller itself. It then connects to its own address, which needs no hairpin NAT.
#[inline(always)]
pub fn endpoint(original_dst: &Address, service: &Service, caller: &Pod, now: u64) -> Option<(Address, Counter)> {
    let client = if original_dst.ip.is_v4() { caller.ipv4 } else { caller.ipv6 };
    if service.len == 0 || client == Ip::NONE {
        return None;
    }
    let key = AffinityKey { service: service.id, client };
    let mut member = EndpointKey { list: service.list, pod: 0, service: *original_dst, zero: 0 };
    let expires = now + service.affinity_timeout;

    if let Some(entry) = AFFINITY.get_ptr_mut(key) {
        // SAFETY: the kernel keeps the value's memory until the program ends, and racing writers store whole words.
        let entry = unsafe { &mut *entry };
        member.pod = entry.pod;
        if entry.used + service.affinity_timeout > now
            && let Some(endpoint) = found(ENDPOINTS.get_ptr(member))
        {
            (entry.used, entry.expires) = (now, expires);
            return Some((endpoint.address, Counter::AffinityKept));
        }
    }

    member.pod = service.first;
    member.pod = rendezvous(&mut member, client_key(client.octets()))?;
    let address = found(ENDPOINTS.get_ptr(member))?.address;
    let entry = Affinity { pod: member.pod, used: now, expires };
    if AFFINITY.insert(key, entry, BPF_NOEXIST.into()).is_ok() {
        count(Counter::AffinityInserted);
    } else {
        // A failure is harmless: rendezvous hashing picks the same pod next time.
        let _ = AFFINITY.insert(key, entry, 0);
    }
    Some((address, Counter::AffinityChosen))
}

/// The pod with the highest score, in the list that starts at `cursor`.
#[inline(always)]
fn rendezvous(cursor: &mut EndpointKey, client: u64) -> Option<u64> {
    let mut best = cursor.pod;
    let mut best_score = score(client, best);
    // The list is circular, so the loop ends back at the first pod. The bound is for the verifier.
    let first = cursor.pod;
    for _ in 0..MAX_LIST {
        let key: &EndpointKey = cursor;
        cursor.pod = found(ENDPOINTS.get_ptr(key))?.next;
        if cursor.pod == first {
            return Some(best);
        }
        let score = score(client, cursor.pod);
        if score > best_score {
            (best, best_score) = (cursor.pod, score);
        }
    }
    None
}
