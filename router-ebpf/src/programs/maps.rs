//! The maps. [`nodeway_ebpf::layout`] describes what they hold.

use core::ptr;

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_SK_STORAGE_GET_F_CREATE, bpf_sock};
use aya_ebpf::btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf, SkStorage};
use aya_ebpf::helpers::bpf_sk_storage_get;
use aya_ebpf::macros::btf_map;
use nodeway_ebpf::address::Address;
use nodeway_ebpf::layout::*;

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

#[btf_map]
pub static SERVICES: HashMap<Address, Service, MAX_SERVICES, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static CONSUMERS: HashMap<Consumer, u32, MAX_CONSUMERS, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static ENDPOINTS: HashMap<EndpointKey, Endpoint, MAX_ENDPOINTS, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static LEASES: Array<Lease, SLOTS> = Array::new();
#[btf_map]
pub static PODS: HashMap<PodKey, Pod, MAX_PODS, ON_DEMAND> = HashMap::new();
/// The routers' listeners and upstream sockets, each with its router's id.
#[btf_map]
pub static OWN_SOCKETS: SkStorage<u64> = SkStorage::new();
#[btf_map]
pub static REDIRECTS: SkStorage<Redirect> = SkStorage::new();
#[btf_map]
pub static FLOWS: HashMap<FlowKey, Flow, MAX_FLOWS, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static AFFINITY: LruHashMap<AffinityKey, Affinity, MAX_AFFINITY> = LruHashMap::new();
/// Used only by the routers, which map it into memory and add to it atomically.
#[btf_map]
static TALLY: Array<Tally, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static COUNTERS: PerCpuArray<u64, MAX_COUNTERS> = PerCpuArray::new();

/// A set: the routed ports of Services with `nodeway.dev/when-down: refuse`.
#[btf_map]
pub static REFUSALS: HashMap<Address, u32, { 1 << 16 }, ON_DEMAND> = HashMap::new();
/// By network namespace, the hash of its pod's Kubernetes namespace, or [`EXEMPT`]. It outlives the routers.
#[btf_map]
pub static CALLERS: HashMap<u64, u64, MAX_PODS, ON_DEMAND> = HashMap::new();
/// In [`CALLERS`], a pod that is never enrolled, or the node.
pub const EXEMPT: u64 = 0;

/// The router that loaded these programs. It is not pinned.
#[btf_map]
pub static LOADED_BY: Array<Loader, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

/// A set: the network namespaces with a connection that bypassed the router. The router empties it. It is not pinned.
#[btf_map]
pub static BYPASSED: HashMap<u64, u32, 4096, ON_DEMAND> = HashMap::new();
/// The cookies of network namespaces that no router knows. It is not pinned, because a ring buffer has one reader.
#[btf_map]
pub static UNKNOWN_NETNS: RingBuf<u64, 4096> = RingBuf::new();
/// When each of those namespaces was last reported.
#[btf_map]
pub static LAST_REPORTED: LruHashMap<u64, u64, 256> = LruHashMap::new();

#[inline(always)]
pub fn count(counter: Counter) {
    if let Some(count) = COUNTERS.get_ptr_mut(counter as u32) {
        // SAFETY: the value is this CPU's own.
        unsafe { *count += 1 };
    }
}

/// The result of a lookup as a reference.
#[inline(always)]
pub fn found<T: Plain>(value: Option<*const T>) -> Option<&'static T> {
    // SAFETY: the kernel keeps a value's memory until the program ends, and any bytes are a valid `Plain` value.
    value.map(|value| unsafe { &*value })
}

/// Reads a socket's value in `map`. aya's own methods work only on the socket of a `SockAddrContext`.
#[inline(always)]
pub fn stored<T: Plain>(map: &SkStorage<T>, socket: *mut bpf_sock) -> Option<&'static T> {
    // SAFETY: the helper takes a map and a socket, and returns null or a value that lasts as long as the socket.
    unsafe { storage(map, socket, 0).as_ref() }
}

/// Stores a value with a socket. Fails only if the kernel is out of memory.
#[inline(always)]
pub fn store<T: Plain>(map: &SkStorage<T>, socket: *mut bpf_sock, value: T) -> Option<()> {
    // SAFETY: as in `stored`; and the caller of `connect` holds the socket's lock, so nobody else writes.
    unsafe { *storage(map, socket, BPF_SK_STORAGE_GET_F_CREATE.into()).as_mut()? = value };
    Some(())
}

#[inline(always)]
fn storage<T>(map: &SkStorage<T>, socket: *mut bpf_sock, flags: u64) -> *mut T {
    // SAFETY: the verifier checks the arguments.
    unsafe { bpf_sk_storage_get(ptr::from_ref(map).cast_mut().cast(), socket.cast(), ptr::null_mut(), flags).cast() }
}
