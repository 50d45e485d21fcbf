//! The connect hooks, which redirect a connection to a router's listener or straight to a pod, or leave it unchanged.

use aya_ebpf::bindings::BPF_TCP_LISTEN;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use nodeway_ebpf::address::{Address, Ip};
use nodeway_ebpf::layout::*;

use crate::affinity;
use crate::context::{Call, field};
use crate::lookup::with_socket;
use crate::maps::*;
use crate::unserved::{Unserved, is_routed};

const REPORT_INTERVAL: u64 = 100_000_000;

#[inline(always)]
pub fn on_connect<const V6: bool>(call: &Call<V6>) {
    if !call.is_tcp() {
        return;
    }
    let original_dst = call.address();
    // Most connections are to other addresses, and cost only this failed lookup.
    let Some(&service) = found(SERVICES.get_ptr(original_dst)) else { return };
    // Skip a router's own sockets, because redirecting them would make a loop.
    if stored(&OWN_SOCKETS, call.socket()).is_some() {
        return;
    }
    match redirect(call, &original_dst, &service) {
        Ok(Some(outcome)) => count(outcome),
        Ok(None) => {}
        Err(unserved) => count(unserved.settle(call, &original_dst, &service)),
    }
}

/// Redirects the connection if it should, and returns the outcome. `None` if the Service has neither routes nor
/// affinity for this caller.
#[inline(always)]
fn redirect<const V6: bool>(
    call: &Call<V6>,
    original_dst: &Address,
    service: &Service,
) -> Result<Option<Counter>, Unserved> {
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    let netns = call.netns();
    let pod = caller(netns, now).map_err(Unserved::for_now)?;
    if !pod.is_enrolled() {
        return Ok(Some(Counter::Excluded));
    }
    let (proxied, ipv4) = (is_routed(original_dst, service, pod.namespace), original_dst.ip.is_v4());
    let (actual, outcome) = if proxied {
        // A socket with `SO_BINDTODEVICE` cannot reach loopback.
        if field!(call.socket(), bound_dev_if) != 0 {
            let local = Some(if ipv4 { pod.ipv4 } else { pod.ipv6 });
            return Err(Unserved { reason: Counter::BoundToDevice, is_temporary: false, local });
        }
        let listener = listener(call, netns, ipv4, now).ok_or(Unserved::for_now(Counter::NoListener))?;
        if four_tuple_in_use(call, &listener) {
            return Err(Unserved { reason: Counter::NoListener, is_temporary: false, local: None });
        }
        (listener, Counter::Proxied)
    } else if service.affinity_timeout != 0 {
        let Some(chosen) = affinity::endpoint(original_dst, service, pod, now) else {
            return Ok(Some(Counter::NoEndpoint));
        };
        chosen
    } else {
        return Ok(None);
    };
    let redirect = Redirect { dialled: *original_dst, actual, proxied: proxied.into() };
    store(&REDIRECTS, call.socket(), redirect).ok_or(Unserved::for_now(Counter::NoMemory))?;
    call.set_address(&actual);
    Ok(Some(outcome))
}

/// The id of the router in `slot`, if its lease is fresh.
#[inline(always)]
fn live_router(slot: usize, now: u64) -> Option<u64> {
    LEASES.get(slot as u32).filter(|lease| lease.expires > now).map(|lease| lease.router)
}

/// The calling pod's entry, from the newest live router that has one.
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
            report_unknown_netns(netns, now);
            Err(Counter::UnknownNamespace)
        }
        None => Err(Counter::NoRouter),
    }
}

/// Wakes the router to look for new pods. Rate-limited, so that a namespace that it never finds does not keep it busy.
#[inline(always)]
fn report_unknown_netns(netns: u64, now: u64) {
    if found(LAST_REPORTED.get_ptr(netns)).is_none_or(|&last| now > last + REPORT_INTERVAL) {
        // If either fails, the router's periodic discovery still finds the pod.
        let _ = LAST_REPORTED.insert(netns, now, 0);
        let _ = UNKNOWN_NETNS.output(netns, 0);
    }
}

/// The listener of the newest live router that has one open in this pod.
///
/// The choice is made for each connection, so there is no gap when a router starts, withdraws or is killed.
#[inline(always)]
fn listener<const V6: bool>(call: &Call<V6>, netns: u64, ipv4: bool, now: u64) -> Option<Address> {
    let ip = if ipv4 { Ip::LOOPBACK_V4 } else { Ip::LOOPBACK_V6 };
    let (mut newest, mut chosen) = (0, 0);
    for slot in 0..SLOTS {
        let Some(router) = live_router(slot, now).filter(|&router| router > newest && !was_killed(router)) else {
            continue;
        };
        let Some(pod) = found(PODS.get_ptr(PodKey { netns, slot: slot as u64 })) else { continue };
        let port = if ipv4 { pod.port_v4 } else { pod.port_v6 };
        if port != 0 && listens(call, &Address { ip, port }, router) {
            (newest, chosen) = (router, port);
        }
    }
    (chosen != 0).then_some(Address { ip, port: chosen })
}

/// Whether the router's agent has died. Its proxy holds the listeners open for a moment longer, and whatever they take
/// in that time is reset.
///
/// It is known only of the router that loaded these programs. That is the newest one, which gets the connections.
#[inline(always)]
fn was_killed(router: u64) -> bool {
    const FUTEX_OWNER_DIED: u32 = 1 << 30;
    LOADED_BY.get(0).is_some_and(|loader| loader.router == router && loader.futex & FUTEX_OWNER_DIED != 0)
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
