//! The keys and values of the maps.
//!
//! Pinned maps outlive the router, and two releases share them during an upgrade, so these are stored formats. A
//! map whose layout or meaning changes takes a new version in [`PINNED`]. Times are `CLOCK_MONOTONIC` nanoseconds.

use crate::address::{Address, Ip};

/// Each pinned map's name in the object, and its versioned file name.
pub const PINNED: [(&str, &str); 13] = [
    ("SERVICES", "services-v1"),
    ("CONSUMERS", "consumers-v1"),
    ("ENDPOINTS", "endpoints-v1"),
    ("LEASES", "leases-v1"),
    ("PODS", "pods-v1"),
    ("OWN_SOCKETS", "own-sockets-v1"),
    ("REDIRECTS", "redirects-v1"),
    ("FLOWS", "flows-v1"),
    ("AFFINITY", "affinity-v1"),
    ("TALLY", "tally-v1"),
    ("COUNTERS", "counters-v1"),
    ("REFUSALS", "refusals-v1"),
    ("CALLERS", "callers-v1"),
];

pub const MAX_SERVICES: usize = 1 << 18;
pub const MAX_CONSUMERS: usize = 1 << 16;
pub const MAX_ENDPOINTS: usize = 1 << 17;
/// The longest endpoint list. It is bounded because the verifier simulates every iteration of the hook's loop.
pub const MAX_LIST: usize = 1000;
/// Routers that can serve one node at once.
pub const SLOTS: usize = 4;
pub const MAX_PODS: usize = 1 << 14;
pub const MAX_FLOWS: usize = 1 << 16;
/// Kept small, because the kernel preallocates an LRU map.
pub const MAX_AFFINITY: usize = 1 << 15;
/// Leaves room for later releases to count more in the same map.
pub const MAX_COUNTERS: usize = 32;

/// A type that the kernel may copy and compare as bytes.
///
/// # Safety
///
/// It must have no padding, and every bit pattern must be a valid value.
pub unsafe trait Plain: Copy + Default + 'static {}

// SAFETY: an integer has no padding and no invalid values.
unsafe impl Plain for i32 {}
// SAFETY: as above.
unsafe impl Plain for u32 {}
// SAFETY: as above.
unsafe impl Plain for u64 {}
// SAFETY: four `u32`.
unsafe impl Plain for Ip {}
// SAFETY: five `u32`.
unsafe impl Plain for Address {}

macro_rules! layouts {
    ($($(#[$doc:meta])* struct $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[repr(C)]
        pub struct $name { $($(#[$field_doc])* pub $field: $type,)* }

        const _: () = assert!(size_of::<$name>() == 0 $(+ plain_size::<$type>())*, "a layout has padding");
        // SAFETY: the assertion shows that each field is `Plain`, and that the fields fill the struct.
        unsafe impl Plain for $name {}
    )*};
}
pub(crate) use layouts;

pub(crate) const fn plain_size<T: Plain>() -> usize {
    size_of::<T>()
}

layouts! {
    /// `SERVICES`, by ClusterIP and port: what to do with a connection there.
    struct Service {
        /// Identifies the Service in `AFFINITY`, across all its ports.
        id: u64,
        affinity_timeout: u64,
        /// Its current list in `ENDPOINTS`.
        list: u64,
        /// The pod at the head of that list.
        first: u64,
        /// The length of that list. Zero if the hook must not pick a pod.
        len: u32,
        /// One of the `ROUTED_` constants.
        routed: u32,
    }

    /// The key of `CONSUMERS`, a set: callers in this Kubernetes namespace have routes to this port.
    struct Consumer {
        namespace: u64,
        service: Address,
        zero: u32,
    }

    /// The key of `ENDPOINTS`. A list is immutable: it is written in full before its [`Service`] points at it.
    struct EndpointKey {
        list: u64,
        pod: u64,
        service: Address,
        zero: u32,
    }

    /// A ready pod that callers on this node may reach.
    struct Endpoint {
        /// The next pod in the list, or the first again.
        next: u64,
        address: Address,
        zero: u32,
    }

    /// `LEASES`, by slot: the router that holds the slot.
    struct Lease {
        /// The router's start time, which is also its id. The newest router is preferred. Zero in a free slot.
        router: u64,
        expires: u64,
        /// Incremented when the slot's holder changes the Service maps or the hooks, so that the leader rewrites them.
        writes: u64,
    }

    /// `LOADED_BY`: the router that loaded the programs.
    struct Loader {
        router: u64,
        /// A robust futex that a thread of its agent holds. The kernel marks it when the agent dies.
        futex: u32,
        padding: u32,
    }

    /// The key of `PODS`. Each router writes only the entries of its own slot.
    struct PodKey {
        netns: u64,
        slot: u64,
    }

    /// A network namespace that a router knows. All zero for one whose connections are never redirected.
    struct Pod {
        /// A hash of its Kubernetes namespace.
        namespace: u64,
        ipv4: Ip,
        ipv6: Ip,
        /// The ports of the router's listeners on loopback, or zero.
        port_v4: u32,
        port_v6: u32,
    }

    /// `REDIRECTS`, stored with a socket whose destination the hook changed.
    struct Redirect {
        dialled: Address,
        actual: Address,
        /// Not zero if `actual` is a router's listener.
        proxied: u32,
    }

    /// The key of `FLOWS`: a connection in an accept queue. It includes the namespace, because all pods use the same
    /// loopback addresses.
    struct FlowKey {
        netns: u64,
        client: Address,
        listener_port: u32,
    }

    struct Flow {
        opened: u64,
        dialled: Address,
        /// Queued connections with this key. More than one if a client reset its connection and reused the port before
        /// the first accept.
        waiting: u32,
    }

    /// The key of `AFFINITY`.
    struct AffinityKey {
        service: u64,
        client: Ip,
    }

    struct Affinity {
        pod: u64,
        used: u64,
        /// When a router may delete the entry.
        expires: u64,
    }

    /// `TALLY`: the routers' insertions into and removals from `AFFINITY`. The kernel does not report evictions, so
    /// they are computed from these.
    struct Tally {
        inserted: u64,
        removed: u64,
    }
}

pub const ROUTED_FOR_NONE: u32 = 0;
pub const ROUTED_FOR_ALL: u32 = 1;
pub const ROUTED_FOR_CONSUMERS: u32 = 2;

impl Pod {
    /// Every enrolled pod has a listener on 127.0.0.1.
    #[inline(always)]
    pub const fn is_enrolled(&self) -> bool {
        self.port_v4 != 0
    }
}

/// The indexes of `COUNTERS`. New ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Counter {
    Proxied,
    AffinityKept,
    AffinityChosen,
    NoRouter,
    UnknownNamespace,
    Excluded,
    NoListener,
    NoEndpoint,
    BoundToDevice,
    NoMemory,
    AffinityInserted,
    FlowLost,
    Refused,
}
