//! Which endpoints are set aside, for how long, and what share a failing one draws.

use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::routing::balance::outliers::{Cause, record_failure};
use crate::routing::balance::{InFlight, pick};

fn fail(set: &EndpointSet, index: usize, times: usize, now_ms: u64) {
    for _ in 0..times {
        record_failure(set, &set.endpoints[index], Cause::Errors, now_ms);
    }
}

fn set_aside(set: &EndpointSet, now_ms: u64) -> Vec<usize> {
    (0..set.endpoints.len()).filter(|&index| set.endpoints[index].load.set_aside(now_ms).is_some()).collect()
}

fn share_of_first(set: &EndpointSet, now_ms: u64) -> f64 {
    fastrand::seed(7);
    let picks = (0..4000).filter_map(|_| pick(set, &Caller { now_ms, ..caller() }, &[]));
    picks.filter(|endpoint| endpoint.pod == set.endpoints[0].pod).count() as f64 / 4000.0
}

#[test]
fn a_pod_that_has_failed_is_not_preferred_for_being_idle() {
    let set = endpoint_set("app", 4);
    for endpoint in &set.endpoints[1..] {
        endpoint.load.in_flight.store(9, Relaxed);
    }
    assert!(share_of_first(&set, START_MS) > 0.45);
    fail(&set, 0, 1, START_MS);
    assert!((0.15..0.25).contains(&share_of_first(&set, START_MS)));
}

#[test]
fn five_failures_in_a_row_set_a_pod_aside_and_each_failed_probe_doubles_the_time() {
    let set = endpoint_set("app", 3);
    let mut now_ms = START_MS;
    fail(&set, 0, 4, now_ms);
    assert_eq!(set_aside(&set, now_ms), [0; 0]);
    for pause in [2_000, 4_000, 8_000, 16_000, 32_000, 60_000, 60_000] {
        fail(&set, 0, 3, now_ms);
        now_ms += pause;
        assert_eq!((share_of_first(&set, now_ms - 1), set_aside(&set, now_ms)), (0.0, vec![]), "{pause}");
    }
    assert!(share_of_first(&set, now_ms) > 0.1);
    let _probe = InFlight::new(&set.endpoints[0], &Caller { now_ms, ..caller() });
    assert_eq!(share_of_first(&set, now_ms), 0.0, "one probe at a time");
}

#[test]
fn requests_from_before_the_backoff_are_no_probe_and_keep_none_away() {
    let set = endpoint_set("app", 3);
    let _long_polls: Vec<_> = (0..50).map(|_| InFlight::new(&set.endpoints[0], &caller())).collect();
    fail(&set, 0, 5, START_MS);
    assert!(share_of_first(&set, START_MS + 2_000) > 0.1);
}

#[test]
fn a_probe_keeps_others_away_until_it_is_answered_or_dropped_or_has_lasted_a_backoff() {
    let set = endpoint_set("app", 3);
    fail(&set, 0, 5, START_MS);
    let now_ms = START_MS + 2_000;
    let start_probe = || InFlight::new(&set.endpoints[0], &Caller { now_ms, ..caller() });
    let mut probe = start_probe();
    assert_eq!(share_of_first(&set, now_ms + 1_999), 0.0);
    assert!(share_of_first(&set, now_ms + 2_000) > 0.1);
    probe.answered(true);
    assert!(share_of_first(&set, now_ms) > 0.1);
    drop(start_probe());
    assert!(share_of_first(&set, now_ms) > 0.1);
}

#[test]
fn the_pod_with_the_most_streams_gets_half_of_its_share() {
    let set = endpoint_set("app", 4);
    let mut streams: Vec<_> = (0..50).map(|_| InFlight::new(&set.endpoints[0], &caller())).collect();
    for stream in &mut streams {
        stream.answered(true);
    }
    assert!((0.1..0.15).contains(&share_of_first(&set, START_MS)));
    streams.clear();
    assert!((0.22..0.28).contains(&share_of_first(&set, START_MS)));
}

#[test]
fn a_pod_that_recovers_gets_its_whole_share_and_starts_from_the_first_backoff() {
    let set = endpoint_set("app", 2);
    fail(&set, 0, 5, START_MS);
    set.endpoints[0].load.succeeded();
    assert_eq!(set_aside(&set, START_MS), [0], "one answer to a session does not bring it back");
    for _ in 0..40 {
        set.endpoints[0].load.succeeded();
    }
    assert!((0.47..0.53).contains(&share_of_first(&set, START_MS)));
    fail(&set, 0, 5, START_MS);
    assert_eq!((set_aside(&set, START_MS + 1_999), set_aside(&set, START_MS + 2_000)), (vec![0], vec![]));
}

#[test]
fn at_most_half_are_set_aside_for_their_answers() {
    for (pods, most) in [(1, 0), (2, 1), (3, 1), (4, 2), (9, 4)] {
        let set = endpoint_set("app", pods);
        for index in 0..pods.max(2) - 1 {
            fail(&set, index, 20, START_MS);
        }
        assert_eq!(set_aside(&set, START_MS).len(), most, "{pods} pods");
    }
}

#[test]
fn a_failure_that_all_pods_share_sets_none_aside() {
    let set = endpoint_set("app", 6);
    for turn in 0..600 {
        fail(&set, turn % 6, 1, START_MS);
    }
    assert_eq!(set_aside(&set, START_MS), [0; 0]);
}

#[test]
fn a_pod_that_is_set_aside_keeps_its_sessions() {
    let mut world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    let index = world.endpoint_set(0).endpoints.iter().position(|it| it.name.as_deref() == Some(&first.pod)).unwrap();
    fail(world.endpoint_set(0), index, 5, START_MS);
    assert!((0..100).all(|_| world.get(&[]).pod != first.pod));
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
}
