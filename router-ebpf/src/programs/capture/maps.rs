//! The maps. [`nodeway_ebpf::capture`] describes what they hold.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::btf_maps::{Array, HashMap, RingBuf, SockHash};
use aya_ebpf::macros::btf_map;
use nodeway_ebpf::capture::*;

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

#[btf_map]
pub static CAPTURED: HashMap<u64, Progress, MAX_CAPTURED, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static HELD: HashMap<u64, Hold, MAX_HELD, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static RECORDS: RingBuf<Record, RING_BYTES> = RingBuf::new();

/// The router's own socket. What it sends arrives at the socket in `TARGETS` that `NEXT_TARGET` names.
#[btf_map]
static INJECTOR: SockHash<u64, 1> = SockHash::new();
/// Applications' sockets. This map has no program, so what they send and receive takes its usual way.
#[btf_map]
pub static TARGETS: SockHash<u64, { 4 * MAX_HELD }> = SockHash::new();
#[btf_map]
pub static NEXT_TARGET: Array<u64, 1> = Array::new();
