//! Failed connects: whom they concern, and where a request goes next.

use std::collections::BTreeSet;

use super::*;
use crate::routing::balance::caller::EligibleEndpoints;
use crate::routing::balance::{InFlight, pick};

fn pods_used(set: &EndpointSet, caller: &Caller) -> usize {
    fastrand::seed(7);
    (0..200).filter_map(|_| pick(set, caller, &[])).map(|endpoint| endpoint.pod).collect::<BTreeSet<_>>().len()
}

#[test]
fn a_failed_connect_takes_the_pod_from_no_other_caller() {
    let set = endpoint_set("app", 4);
    for endpoint in &set.endpoints[1..] {
        endpoint.load.connect_failed(&caller());
    }
    // The last has the same bit as the first.
    assert_eq!([1, 0, 2, 65].map(|id| pods_used(&set, &Caller { id, ..caller() })), [1, 4, 4, 4]);
    set.endpoints[1].load.reached(&Caller { id: 65, ..caller() });
    assert_eq!(pods_used(&set, &caller()), 1, "another caller's success ends no back-off");
    assert_eq!(set.endpoints[1].load.set_aside(START_MS), Some(Cause::Unreachable));
}

#[test]
fn one_connect_at_a_time_follows_a_backoff() {
    let set = endpoint_set("app", 2);
    set.endpoints[0].load.connect_failed(&caller());
    let after = |ms| Caller { now_ms: START_MS + ms, ..caller() };
    assert_eq!(pods_used(&set, &after(1_000)), 2);
    drop(InFlight::new(&set.endpoints[0], &after(1_000)));
    assert_eq!([1_000, 3_000].map(|ms| pods_used(&set, &after(ms))), [1, 2]);
}

#[test]
fn ten_seconds_of_failed_connects_move_only_that_callers_sessions() {
    let mut world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    let endpoints = &world.snapshot.endpoint_sets[0].endpoints;
    let load = endpoints.iter().find(|it| it.name.as_deref() == Some(&first.pod)).unwrap().load.clone();
    for _ in 0..11 {
        world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
        world.wait(Duration::from_secs(1));
        load.connect_failed(&world.caller);
    }
    assert_ne!(world.get(&[&first.cookie()]).pod, first.pod);
    world.caller.id = 2;
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
}

#[test]
fn after_a_few_failures_only_a_part_of_a_large_set_is_searched_and_every_part_has_its_turn() {
    let set = endpoint_set("app", 5000);
    let caller = caller();
    let tried: Vec<_> = set.endpoints[..3].iter().map(|endpoint| endpoint.address).collect();
    let after = |count| EligibleEndpoints { endpoint_set: &set, caller: &caller, tried: &tried[..count] };
    assert_eq!(after(2).range_to_search(7).len(), 5000);
    let mut searched = BTreeSet::new();
    for key in 0..1000 {
        let range = after(3).range_to_search(key);
        assert!(range.len() < 128);
        searched.extend(range.iter().map(|endpoint| endpoint.pod));
    }
    assert_eq!(searched.len(), 5000);
}

#[test]
fn the_few_pods_that_a_caller_may_use_are_all_found_in_a_large_set() {
    let mut set = EndpointSet { local_only: true, ..endpoint_set("app", 1000) };
    for endpoint in set.endpoints.iter_mut().step_by(100) {
        endpoint.on_this_node = true;
    }
    let mut tried = Vec::new();
    while let Some(endpoint) = pick(&set, &caller(), &tried) {
        tried.push(endpoint.address);
    }
    assert_eq!(tried.len(), 10);
}

#[test]
fn a_sessions_requests_agree_on_a_pod_however_many_refuse() {
    let mut world = World::new(&[("app", 500, 1)]).persisting(cookie(Mode::Insert));
    let first = world.get(&[]);
    world.refusing.push(first.pod.clone());
    for _ in 0..8 {
        let moved = world.get(&[&first.cookie()]).pod;
        assert_eq!(world.get(&[&first.cookie()]).pod, moved);
        world.refusing.push(moved);
    }
}
