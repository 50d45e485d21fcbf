//! Affinity with a bound on each pod's load.

use std::sync::atomic::Ordering::Relaxed;

use super::*;

fn bounded(by: AffinityKey, max_load: Option<f64>) -> World {
    let mut world = World::new(&[("app", 4, 1)]);
    let max_load = max_load.and_then(MaxLoad::new);
    world.rule.affinity = Some(Arc::new(Affinity { by, picks_backend: false, max_load }));
    world
}

fn pods(world: &World) -> &[Endpoint] {
    &world.snapshot.endpoint_sets[0].endpoints
}

fn set_in_flight(world: &World, pod: &str, own: u32, others: u32) {
    for endpoint in pods(world) {
        endpoint.load.in_flight.store(if endpoint.pod == PodId::named(pod) { own } else { others }, Relaxed);
    }
}

#[test]
fn a_key_goes_to_its_next_pod_only_while_its_own_is_over_the_bound() {
    for by in [AffinityKey::Path, AffinityKey::SourceIp { timeout: HOUR }] {
        let mut without_own = bounded(by.clone(), None);
        let world = bounded(by, Some(1.25));
        let own = world.get(&[]).pod;
        without_own.remove(&own);
        let next = without_own.get(&[]).pod;
        // With 11 on each of the others, 15 is exactly 1.25 times the mean.
        for (in_flight, wanted) in [(15, &own), (16, &next), (15, &own)] {
            set_in_flight(&world, &own, in_flight, 11);
            assert_eq!(world.get(&[]).pod, *wanted, "{in_flight} in flight");
        }
    }
}

#[test]
fn there_is_no_bound_by_default() {
    let world = bounded(AffinityKey::Path, None);
    let own = world.get(&[]).pod;
    set_in_flight(&world, &own, 1000, 0);
    assert_eq!(world.get(&[]).pod, own);
}

#[test]
fn one_hot_key_leaves_no_pod_far_over_the_bound() {
    let world = bounded(AffinityKey::Path, Some(1.25));
    for _ in 0..400 {
        let pod = PodId::named(&world.get(&[]).pod);
        pods(&world).iter().find(|it| it.pod == pod).unwrap().load.in_flight.fetch_add(1, Relaxed);
    }
    assert_eq!(pods(&world).iter().map(|it| it.load.in_flight.load(Relaxed)).max(), Some(125));
}

#[test]
fn a_pod_that_is_set_aside_gets_no_overflow() {
    let world = bounded(AffinityKey::Path, Some(1.25));
    let own = world.get(&[]).pod;
    set_in_flight(&world, &own, 9, 0);
    let next = world.get(&[]).pod;
    pods(&world).iter().find(|it| it.pod == PodId::named(&next)).unwrap().load.connect_failed(&world.caller);
    assert!(![own, next].contains(&world.get(&[]).pod));
}
