//! Weights and load balancing, for requests that nothing pins.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::routing::balance::pick;

/// How many of 3,000 picks each pod gets.
fn tally(set: &EndpointSet, caller: &Caller) -> BTreeMap<String, usize> {
    fastrand::seed(7);
    let mut counts = BTreeMap::new();
    for endpoint in (0..3000).filter_map(|_| pick(set, caller, &[])) {
        *counts.entry(endpoint.name.as_deref().unwrap().to_owned()).or_default() += 1;
    }
    counts
}

#[test]
fn every_kind_of_backend_takes_its_weighted_share() {
    let mut world = World::new(&[("app", 2, 6), ("off", 2, 0), ("empty", 0, 2), ("a", 0, 1), ("b", 0, 1)]);
    world.rule.backends[3].target = Target::Unresolved("no such Service".into());
    world.rule.backends[4].target = Target::Route(world.rule.route.clone());
    let mut counts = [0_usize; 5];
    for answer in (0..5000).map(|_| world.get(&[])) {
        assert_eq!(answer.pod.is_empty(), answer.backend != 0);
        counts[answer.backend] += 1;
    }
    let near = |(count, expected): (&usize, usize)| count.abs_diff(expected) <= expected / 8;
    assert!(counts.iter().zip([3000, 0, 1000, 500, 500]).all(near), "{counts:?}");
}

#[test]
fn a_rule_with_no_weight_has_no_choice() {
    for backends in [&[][..], &[("a", 1, 0)], &[("a", 1, 0), ("b", 1, 0)]] {
        let world = World::new(backends);
        let head = request("GET /", &[]);
        let view = RequestView::new(&head, world.source);
        assert!(world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).is_none());
    }
}

#[test]
fn the_busiest_pod_is_never_picked() {
    for pods in [2, 3, 20] {
        let set = endpoint_set("app", pods);
        set.endpoints[0].load.in_flight.store(1, Relaxed);
        let counts = tally(&set, &caller());
        assert_eq!(counts.len(), pods - 1);
        assert!(!counts.contains_key(set.endpoints[0].name.as_deref().unwrap()));
    }
}

#[test]
fn idle_pods_share_evenly_however_many_addresses_each_has() {
    let mut world = World::new(&[("app", 3, 1)]);
    world.edit_pods(0, |pods| pods.push(Endpoint { address: "[fd00::1]:80".parse().unwrap(), ..endpoint("app-0") }));
    let counts = tally(world.endpoint_set(0), &caller());
    assert!(counts.values().all(|count| (900..1100).contains(count)), "{counts:?}");
}

#[test]
fn a_caller_gets_the_family_that_it_prefers_of_those_that_it_can_reach() {
    let mut world = World::new(&[("app", 1, 1)]);
    world.edit_pods(0, |pods| pods.push(Endpoint { address: "[fd00::1]:80".parse().unwrap(), ..endpoint("app-0") }));
    for (v4, v6, prefer_v6, gets_v6) in [
        (true, true, false, Some(false)),
        (true, true, true, Some(true)),
        (true, false, true, Some(false)),
        (false, true, false, Some(true)),
        (false, false, false, None),
    ] {
        let caller = Caller { families: Families { v4, v6, prefer_v6 }, ..caller() };
        assert_eq!(pick(world.endpoint_set(0), &caller, &[]).map(|endpoint| endpoint.address.is_ipv6()), gets_v6);
    }
}

#[test]
fn local_only_binds_pods_and_not_outsiders() {
    let mut set = EndpointSet { local_only: true, ..endpoint_set("app", 30) };
    assert!(tally(&set, &caller()).is_empty());
    set.endpoints[5].on_this_node = true;
    assert_eq!(tally(&set, &caller()).into_values().collect::<Vec<_>>(), [3000]);
    assert_eq!(tally(&set, &Caller { pod: false, ..caller() }).len(), 30);
}

#[test]
fn a_failing_pod_is_avoided_for_longer_each_time_until_it_answers() {
    let set = endpoint_set("app", 2);
    let load = &set.endpoints[0].load;
    let in_use = |now_ms| tally(&set, &Caller { now_ms, ..caller() }).len();
    let mut now_ms = START_MS;
    for pause in [1_000, 2_000, 4_000, 8_000, 16_000, 30_000, 30_000] {
        for _ in 0..5 {
            load.connect_failed(&Caller { now_ms, ..caller() });
        }
        now_ms += pause;
        assert_eq!((in_use(now_ms - 1), in_use(now_ms)), (1, 2), "{pause}");
    }
    load.connect_failed(&Caller { now_ms, ..caller() });
    load.reached(&Caller { now_ms, ..caller() });
    assert_eq!(in_use(now_ms), 2);
    load.connect_failed(&Caller { now_ms, ..caller() });
    assert_eq!(in_use(START_MS - 3_600_000), 2, "a clock that is set back does not stretch the pause");
}

#[test]
fn every_pod_is_tried_once_with_failing_then_terminating_ones_last() {
    let mut set = endpoint_set("app", 12);
    set.endpoints[0].ready = false;
    set.endpoints[1].load.connect_failed(&caller());
    let mut tried = Vec::new();
    while let Some(endpoint) = pick(&set, &caller(), &tried) {
        tried.push(endpoint.address);
    }
    assert_eq!(tried[10..], [set.endpoints[1].address, set.endpoints[0].address]);
}
