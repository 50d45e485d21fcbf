extern crate std;

use core::net::SocketAddr;
use std::path::Path;
use std::string::ToString;

use crate::address::Address;
use crate::fingerprint;
use crate::layout::*;

#[test]
fn the_committed_object_is_built_from_these_sources() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let recorded = std::fs::read_to_string(root.join(fingerprint::FILE)).unwrap();
    assert_eq!(recorded.trim(), fingerprint::of_sources(root).unwrap(), "run `cargo xtask build-ebpf`");
}

#[test]
fn the_objects_name_no_directory_of_the_machine_that_built_them() {
    for path in ["/home/", "/root/", "/tmp/", "/usr/", "/Users/", ".cargo", "registry/src"] {
        for object in [crate::object(), crate::capture_object()] {
            assert!(!object.windows(path.len()).any(|bytes| bytes == path.as_bytes()), "{path}");
        }
    }
}

#[test]
fn an_ipv4_mapped_address_is_the_same_as_its_ipv4_form() {
    for (given, read_back, ipv4) in [
        ("10.96.0.10:80", "10.96.0.10:80", true),
        ("[::ffff:10.96.0.10]:80", "10.96.0.10:80", true),
        ("[fd00::ffff:a60:a]:65535", "[fd00::ffff:a60:a]:65535", false),
        ("[::1]:1", "[::1]:1", false),
    ] {
        let address = Address::from(given.parse::<SocketAddr>().unwrap());
        assert_eq!((SocketAddr::from(address).to_string().as_str(), address.ip.is_v4()), (read_back, ipv4));
    }
}

/// Sizes are checked on the pinned maps themselves; this catches fields that change places.
#[test]
fn version_1_of_each_layout_keeps_its_fields_in_order() {
    macro_rules! in_order {
        ($($type:ty: $($field:ident),+;)+) => {$(
            assert!([$(core::mem::offset_of!($type, $field)),+].is_sorted(), stringify!($type));
        )+};
    }
    in_order! {
        Address: ip, port;
        Service: id, affinity_timeout, list, first, len, routed;
        Consumer: namespace, service, zero;
        EndpointKey: list, pod, service, zero;
        Endpoint: next, address, zero;
        Lease: router, expires, writes;
        PodKey: netns, slot;
        Pod: namespace, ipv4, ipv6, port_v4, port_v6;
        Redirect: dialled, actual, proxied;
        FlowKey: netns, client, listener_port;
        Flow: opened, dialled, waiting;
        AffinityKey: service, client;
        Affinity: pod, used, expires;
        Tally: inserted, removed;
    }
}

#[test]
fn each_counter_keeps_its_index_in_the_pinned_map() {
    use Counter::*;
    let redirected = [Proxied, AffinityKept, AffinityChosen];
    let bypassed = [NoRouter, UnknownNamespace, Excluded, NoListener, NoEndpoint, BoundToDevice, NoMemory];
    let all = redirected.into_iter().chain(bypassed).chain([AffinityInserted, FlowLost, Refused]);
    assert!(all.map(|counter| counter as u32).eq(0..13));
}
