//! Where a connection goes: to a router's listener, straight to a pod, or on as it was dialled.

use aya_ebpf::bindings::BPF_TCP_LISTEN;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::layout::*;

use crate::affinity;
use crate::context::{Call, field};
use crate::lookup::with_socket;
use crate::maps::*;

const ANNOUNCE_EVERY: u64 = 100_000_000;

#[inline(always)]
pub fn steer<const V6: bool>(call: &Call<V6>) {
    if !call.is_tcp() {
        return;
    }
    let dialled = call.address();
    // Most connections are none of ours, and this miss is all that they pay.
    let Some(&service) = found(SERVICES.get_ptr(dialled)) else { return };
    // A router's own connection would come back to it without end.
    if stored(&OWN_SOCKETS, call.socket()).is_some() {
        return;
    }
    if let Some(outcome) = redirect(call, &dialled, &service) {
        count(outcome);
    }
}

/// Says what became of the connection, unless the Service has neither routes nor affinity for this caller.
#[inline(always)]
fn redirect<const V6: bool>(call: &Call<V6>, dialled: &Address, service: &Service) -> Option<Counter> {
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    let netns = call.netns();
    let pod = match caller(netns, now) {
        Ok(pod) if pod.is_enrolled() => pod,
        Ok(_) => return Some(Counter::Excluded),
        Err(reason) => return Some(reason),
    };
    let proxied = is_routed(dialled, service, pod);
    let (actual, outcome) = if proxied {
        // Such a socket cannot reach loopback.
        if field!(call.socket(), bound_dev_if) != 0 {
            return Some(Counter::BoundToDevice);
        }
        let Some(listener) = listener(call, netns, dialled.ip.is_v4(), now) else { return Some(Counter::NoListener) };
        if four_tuple_in_use(call, &listener) {
            return Some(Counter::NoListener);
        }
        (listener, Counter::Proxied)
    } else if service.affinity_timeout != 0 {
        let Some(chosen) = affinity::endpoint(dialled, service, pod, now) else { return Some(Counter::NoEndpoint) };
        chosen
    } else {
        return None;
    };
    if store(&REDIRECTS, call.socket(), Redirect { dialled: *dialled, actual, proxied: proxied.into() }).is_none() {
        return Some(Counter::NoMemory);
    }
    call.set_address(&actual);
    Some(outcome)
}

/// The name of the router in `slot`, if its lease is fresh.
#[inline(always)]
fn live_router(slot: usize, now: u64) -> Option<u64> {
    LEASES.get(slot as u32).filter(|lease| lease.expires > now).map(|lease| lease.router)
}

/// The calling pod, as the newest live router that knows it sees it.
#[inline(always)]
fn caller(netns: u64, now: u64) -> Result<&'static Pod, Counter> {
    let (mut newest, mut caller, mut any_router) = (0, None, false);
    for slot in 0..SLOTS {
        let Some(router) = live_router(slot, now) else { continue };
        any_router = true;
        if router > newest
            && let Some(pod) = found(PODS.get_ptr(PodKey { netns, slot: slot as u64 }))
        {
            (newest, caller) = (router, Some(pod));
        }
    }
    match caller {
        Some(pod) => Ok(pod),
        None if any_router => {
            announce(netns, now);
            Err(Counter::UnknownNamespace)
        }
        None => Err(Counter::NoRouter),
    }
}

/// Makes the router look for new pods now. A namespace that it never finds must not keep it busy.
#[inline(always)]
fn announce(netns: u64, now: u64) {
    if found(ANNOUNCED.get_ptr(netns)).is_none_or(|&last| now > last + ANNOUNCE_EVERY) {
        // If either fails, the router's own rounds find the pod.
        let _ = ANNOUNCED.insert(netns, now, 0);
        let _ = STRANGERS.output(netns, 0);
    }
}

#[inline(always)]
fn is_routed(dialled: &Address, service: &Service, pod: &Pod) -> bool {
    match service.routed {
        ROUTED_FOR_ALL => true,
        ROUTED_FOR_CONSUMERS => {
            CONSUMERS.get_ptr(Consumer { namespace: pod.namespace, service: *dialled, zero: 0 }).is_some()
        }
        _ => false,
    }
}

/// The listener of the newest live router that has one open in this pod.
///
/// Choosing here, for each connection, leaves no gap when a router starts, withdraws or is killed.
#[inline(always)]
fn listener<const V6: bool>(call: &Call<V6>, netns: u64, ipv4: bool, now: u64) -> Option<Address> {
    let ip = if ipv4 { Ip::LOOPBACK_V4 } else { Ip::LOOPBACK_V6 };
    let (mut newest, mut chosen) = (0, 0);
    for slot in 0..SLOTS {
        let Some(router) = live_router(slot, now).filter(|&router| router > newest) else { continue };
        let Some(pod) = found(PODS.get_ptr(PodKey { netns, slot: slot as u64 })) else { continue };
        let port = if ipv4 { pod.port_v4 } else { pod.port_v6 };
        if port != 0 && listens(call, &Address { ip, port }, router) {
            (newest, chosen) = (router, port);
        }
    }
    (chosen != 0).then_some(Address { ip, port: chosen })
}

/// Whether `router` itself listens on this address. Once it is dead, the app may have taken the port.
#[inline(always)]
fn listens<const V6: bool>(call: &Call<V6>, address: &Address, router: u64) -> bool {
    with_socket(call, address, &Address::default(), |socket| stored(&OWN_SOCKETS, socket).copied()) == Some(router)
}

/// Whether the socket's bound source port already has a connection to `listener`.
///
/// An app may use one source port for connections to several Services. Redirected to one listener, they would have the
/// same four-tuple, and `connect` would fail with `EADDRNOTAVAIL`.
#[inline(always)]
fn four_tuple_in_use<const V6: bool>(call: &Call<V6>, listener: &Address) -> bool {
    let mut local = call.local();
    if local.port == 0 {
        return false;
    }
    if local.ip == Ip::NONE || local.ip == Ip::v4(0) {
        local.ip = listener.ip;
    }
    with_socket(call, &local, listener, |socket| Some(field!(socket, state)))
        .is_some_and(|state| state != BPF_TCP_LISTEN)
}
