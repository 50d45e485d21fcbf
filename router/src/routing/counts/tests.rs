use std::collections::HashMap;

use super::sketch::Sketch;
use super::*;

fn ids(seed: u64, count: usize) -> Vec<SessionId> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| SessionId::new(random.u64(..))).collect()
}

fn sketch_of(ids: &[SessionId], until: u32) -> Sketch {
    let mut sketch = Sketch::default();
    for id in ids {
        sketch.insert(*id, until);
    }
    sketch
}

#[track_caller]
fn assert_near(count: u64, wanted: usize) {
    let allowed = if wanted <= 10_000 { 0 } else { wanted as u64 / 20 };
    assert!(count.abs_diff(wanted as u64) <= allowed, "{count} for {wanted}");
}

#[test]
fn a_count_is_exact_up_to_ten_thousand_and_within_five_percent_above() {
    let mut sketch = Sketch::default();
    for (index, id) in ids(1, 300_000).into_iter().enumerate() {
        sketch.insert(id, 10);
        sketch.insert(id, 9);
        if index < 200 || index % 5000 == 4999 {
            assert_near(sketch.sample(9).count(), index + 1);
            assert_near(sketch.sweep(9), index + 1);
        }
    }
    assert!(sketch.capacity() < 60_000, "room for {} ids", sketch.capacity());
}

#[test]
fn a_count_follows_sessions_that_come_return_and_expire() {
    let mut random = fastrand::Rng::with_seed(2);
    let users = ids(3, 80_000);
    let mut sketch = Sketch::default();
    let mut truth = HashMap::new();
    for now in 0..60 {
        let requests = if now < 10 { 12_000 } else { 5 };
        for _ in 0..requests {
            let id = users[random.usize(..users.len())];
            let until = now + if random.bool() { 3 } else { 20 };
            sketch.insert(id, until);
            let known = truth.entry(id).or_insert(0);
            *known = until.max(*known);
        }
        truth.retain(|_, until| *until > now);
        assert_near(sketch.sample(now).count(), truth.len());
        assert_near(sketch.sweep(now), truth.len());
    }
    assert!(truth.len() < 100 && sketch.capacity() < 500, "room for {} ids", sketch.capacity());
}

#[test]
fn the_last_session_is_never_lost_in_a_crowd() {
    for last in ids(4, 5) {
        let mut sketch = sketch_of(&[last], 11);
        for id in ids(5, 40_000) {
            sketch.insert(id, 10);
        }
        assert_eq!((sketch.sample(10).count(), sketch.is_empty(10)), (1, false));
        assert_eq!((sketch.sample(11).count(), sketch.is_empty(11)), (0, true));
    }
}

#[test]
fn merged_samples_count_each_session_once() {
    let all = ids(6, 120_000);
    for (one, other, distinct) in
        [(0..60, 30..100, 100), (0..100_000, 50_000..120_000, 120_000), (0..50_000, 0..9, 50_000)]
    {
        let mut merged = Sample::default();
        for range in [one, other] {
            let sent = serde_json::to_string(&sketch_of(&all[range], 1).sample(0)).unwrap();
            merged.merge(serde_json::from_str(&sent).unwrap());
        }
        assert_near(merged.count(), distinct);
    }
}
