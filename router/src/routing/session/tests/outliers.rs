//! Which endpoints are set aside, for how long, and what share a failing one draws.

use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::routing::balance::outliers::{Cause, record_failure};
use crate::routing::balance::pick;

fn fail(pool: &EndpointSet, index: usize, times: usize, now_ms: u64) {
    for _ in 0..times {
        record_failure(pool, &pool.endpoints[index], Cause::Errors, now_ms);
    }
}

fn set_aside(pool: &EndpointSet, now_ms: u64) -> Vec<usize> {
    (0..pool.endpoints.len()).filter(|&index| pool.endpoints[index].load.set_aside(now_ms).is_some()).collect()
}

fn share_of_first(pool: &EndpointSet, now_ms: u64) -> f64 {
    fastrand::seed(7);
    let picks = (0..4000).filter_map(|_| pick(pool, &Caller { now_ms, ..caller() }, &[]));
    picks.filter(|endpoint| endpoint.pod == pool.endpoints[0].pod).count() as f64 / 4000.0
}

#[test]
fn a_pod_that_has_failed_is_not_preferred_for_being_idle() {
    let pool = pool("app", 4);
    for endpoint in &pool.endpoints[1..] {
        endpoint.load.in_flight.store(9, Relaxed);
    }
    assert!(share_of_first(&pool, START_MS) > 0.45);
    fail(&pool, 0, 1, START_MS);
    assert!((0.15..0.25).contains(&share_of_first(&pool, START_MS)));
}

#[test]
fn five_failures_in_a_row_set_a_pod_aside_and_each_failed_probe_doubles_the_time() {
    let (pool, mut now_ms) = (pool("app", 3), START_MS);
    fail(&pool, 0, 4, now_ms);
    assert_eq!(set_aside(&pool, now_ms), [0; 0]);
    for pause in [2_000, 4_000, 8_000, 16_000, 32_000, 60_000, 60_000] {
        fail(&pool, 0, 3, now_ms);
        now_ms += pause;
        assert_eq!((share_of_first(&pool, now_ms - 1), set_aside(&pool, now_ms)), (0.0, vec![]), "{pause}");
    }
    assert!(share_of_first(&pool, now_ms) > 0.1);
    for endpoint in &pool.endpoints {
        endpoint.load.in_flight.store(1, Relaxed);
    }
    assert_eq!(share_of_first(&pool, now_ms), 0.0, "one probe at a time");
}

#[test]
fn a_pod_that_recovers_gets_its_whole_share_and_starts_from_the_first_backoff() {
    let pool = pool("app", 2);
    fail(&pool, 0, 5, START_MS);
    pool.endpoints[0].load.succeeded();
    assert_eq!(set_aside(&pool, START_MS), [0], "one answer to a session does not bring it back");
    (0..40).for_each(|_| pool.endpoints[0].load.succeeded());
    assert!((0.47..0.53).contains(&share_of_first(&pool, START_MS)));
    fail(&pool, 0, 5, START_MS);
    assert_eq!((set_aside(&pool, START_MS + 1_999), set_aside(&pool, START_MS + 2_000)), (vec![0], vec![]));
}

#[test]
fn at_most_half_are_set_aside_for_their_answers() {
    for (pods, most) in [(1, 0), (2, 1), (3, 1), (4, 2), (9, 4)] {
        let pool = pool("app", pods);
        (0..pods.max(2) - 1).for_each(|index| fail(&pool, index, 20, START_MS));
        assert_eq!(set_aside(&pool, START_MS).len(), most, "{pods} pods");
    }
}

#[test]
fn a_failure_that_all_pods_share_sets_none_aside() {
    let pool = pool("app", 6);
    (0..600).for_each(|turn| fail(&pool, turn % 6, 1, START_MS));
    assert_eq!(set_aside(&pool, START_MS), [0; 0]);
}

#[test]
fn a_pod_that_is_set_aside_keeps_its_sessions() {
    let mut world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    let index = world.pool(0).endpoints.iter().position(|it| it.name.as_deref() == Some(&first.pod)).unwrap();
    fail(world.pool(0), index, 5, START_MS);
    assert!((0..100).all(|_| world.get(&[]).pod != first.pod));
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
}
