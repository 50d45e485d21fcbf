//! Sessions on a pod that fails its requests.

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A user whose pod has begun to fail, in a backend of three pods beside another backend.
fn on_failing_pod(settings: Persistence) -> (World, User, String) {
    let mut world = World::new(&[("app", 3, 1), ("other", 3, 0)]).persisting(settings);
    let mut user = User::default();
    let pod = user.sign_in(&world).pod;
    world.weigh(&[1, 99]);
    world.failing.push(pod.clone());
    (world, user, pod)
}

#[track_caller]
fn stays_for(seconds: u32, world: &mut World, user: &mut User, pod: &str) {
    for _ in 0..seconds {
        world.wait(SECOND);
        user.get(world).assert_stays_on(pod);
    }
}

#[test]
fn a_session_leaves_after_ten_seconds_within_its_backend_and_does_not_return() {
    for settings in every_kind() {
        let (mut world, mut user, pod) = on_failing_pod(settings.clone());
        stays_for(11, &mut world, &mut user, &pod);
        let concurrent = user.clone().get(&world);
        let moved = user.get(&world);
        assert_eq!((moved.backend, &moved.pod), (0, &concurrent.pod), "{settings:?}");
        assert_ne!(moved.pod, pod);
        world.failing.clear();
        world.wait(HOUR);
        user.get(&world).assert_stays_on(&moved.pod);
    }
}

#[test]
fn one_success_starts_the_ten_seconds_again() {
    let (mut world, mut user, pod) = on_failing_pod(cookie(Mode::Insert));
    for _ in 0..3 {
        stays_for(9, &mut world, &mut user, &pod);
        let failing = std::mem::take(&mut world.failing);
        stays_for(1, &mut world, &mut user, &pod);
        world.failing = failing;
    }
}

#[test]
fn failures_that_are_far_apart_move_no_session() {
    let (mut world, mut user, pod) = on_failing_pod(cookie(Mode::Insert));
    for _ in 0..3 {
        stays_for(1, &mut world, &mut user, &pod);
        world.wait(HOUR);
    }
}

#[test]
fn an_outage_of_all_pods_moves_no_session_even_if_its_pod_recovers_last() {
    let (mut world, mut user, pod) = on_failing_pod(cookie(Mode::Insert));
    world.weigh(&[1, 0]);
    world.failing = (0..3).map(|number| format!("app-{number}")).collect();
    for second in 0..65 {
        if second == 60 {
            world.failing = vec![pod.clone()];
        }
        for _ in 0..30 {
            world.get(&[]);
        }
        stays_for(1, &mut world, &mut user, &pod);
    }
}

#[test]
fn a_session_stays_if_the_idle_pods_that_it_tries_fail_too() {
    for settings in every_kind() {
        let (mut world, mut user, pod) = on_failing_pod(settings);
        world.failing = (0..3).map(|number| format!("app-{number}")).collect();
        stays_for(11, &mut world, &mut user, &pod);
        for _ in 0..2 {
            let tried = user.get(&world);
            assert!(tried.pod != pod && tried.response.is_empty());
        }
        stays_for(30, &mut world, &mut user, &pod);
    }
}

#[test]
fn affinity_does_not_lead_a_session_back_to_its_failing_pod() {
    let mut world = World::with(cookie(Mode::Insert));
    world.rule.affinity = Some(Arc::new(Affinity { by: AffinityKey::Path, picks_backend: false, max_load: None }));
    let mut user = User::default();
    let pod = user.get(&world).pod;
    world.failing.push(pod.clone());
    stays_for(11, &mut world, &mut user, &pod);
    assert_ne!(user.get(&world).pod, pod);
}
