//! One session name on rules that lead to different Services.

use std::collections::BTreeSet;

use super::*;

/// `count` Services of eight pods, and a rule that leads to the first.
fn services(count: usize, settings: Persistence) -> World {
    let names: Vec<_> = (0..count).map(|number| format!("app{number}")).collect();
    let mut world = World::new(&Vec::from_iter(names.iter().map(|name| (&**name, 8, 1)))).persisting(settings);
    world.route_to(&[(0, 1)]);
    world
}

/// Signs in at each Service, and returns the pods.
fn tour(world: &mut World, user: &mut User) -> Vec<String> {
    let services = 0..world.snapshot.endpoint_sets.len() as u32;
    let visit = |service| {
        world.route_to(&[(service, 1)]);
        world.wait(Duration::from_millis(3));
        user.sign_in(world).pod
    };
    services.map(visit).collect()
}

#[test]
fn a_user_keeps_one_pod_in_each_service_through_a_scale_up() {
    for settings in every_kind() {
        let mut world = services(token::MAX_LISTED, settings);
        let mut user = User::default();
        let pods = tour(&mut world, &mut user);
        for (service, pod) in (0..).zip(&pods) {
            world.scale(service as usize, 40);
            world.route_to(&[(service, 1)]);
            user.get(&world).assert_stays_on(pod);
        }
    }
}

#[test]
fn the_cookie_is_bounded_and_services_that_do_not_fit_keep_their_pods_by_hashing() {
    let mut world = services(100, cookie(Mode::Insert));
    let mut user = User::default();
    let pods = tour(&mut world, &mut user);
    assert_eq!(tour(&mut world, &mut user), pods);
    assert_eq!(user.line.unwrap().len(), "cookie: sid=".len() + 2463);
}

#[test]
fn tokens_give_way_to_a_long_value_of_the_app() {
    let mut world = services(20, cookie(Mode::Prefix));
    let mut user = User::default();
    tour(&mut world, &mut user);
    for length in [3500, 3900] {
        let last = user.visit(&world, &[&format!("set-cookie: sid={}; Path=/", "x".repeat(length))]);
        assert!("sid".len() + last.sid().0.len() <= 4096);
        user.get(&world).assert_stays_on(&last.pod);
    }
}

#[test]
fn requests_that_race_to_a_further_service_agree_and_users_are_spread_by_weight() {
    let mut world = services(3, cookie(Mode::Insert));
    let mut pods = Vec::new();
    for _ in 0..400 {
        world.wait(Duration::from_millis(1));
        world.route_to(&[(0, 1)]);
        let first = world.get(&[]).cookie();
        world.route_to(&[(1, 3), (2, 1)]);
        pods.push(world.get(&[&first]).pod);
        assert_eq!(Some(&world.get(&[&first]).pod), pods.last());
    }
    assert_eq!(pods.iter().collect::<BTreeSet<_>>().len(), 16);
    assert!((70..130).contains(&pods.iter().filter(|pod| pod.starts_with("app2")).count()));
}

#[test]
fn a_move_in_one_service_leaves_the_others_alone() {
    for settings in every_kind() {
        let mut world = services(3, settings);
        let mut user = User::default();
        let mut pods = tour(&mut world, &mut user);
        world.remove(&pods[1]);
        world.route_to(&[(1, 1)]);
        pods[1] = user.get(&world).pod;
        for (service, pod) in (0..).zip(&pods) {
            world.route_to(&[(service, 1)]);
            user.get(&world).assert_stays_on(pod);
        }
    }
}

#[test]
fn a_visit_to_one_backend_of_a_split_does_not_change_the_users_side_of_the_split() {
    let mut world = services(2, cookie(Mode::Insert));
    let mut user = User::default();
    let pods = tour(&mut world, &mut user);
    world.route_to(&[(1, 1), (0, 1)]);
    user.get(&world).assert_stays_on(&pods[0]);

    world.route_to(&[(1, 1), (0, 0)]);
    assert_eq!(user.get(&world).pod, pods[1], "a rollback goes to the pod that the user has there");
    world.route_to(&[(1, 1), (0, 1)]);
    user.get(&world).assert_stays_on(&pods[1]);
    world.route_to(&[(0, 1)]);
    user.get(&world).assert_stays_on(&pods[0]);
}

#[test]
fn ports_of_one_service_that_lead_to_different_pods_have_a_token_each() {
    let mut world = services(2, cookie(Mode::Insert));
    world.endpoint_set(1).service = world.snapshot.endpoint_sets[0].service;
    world.endpoint_set(1).port = 81;
    let mut user = User::default();
    let pods = tour(&mut world, &mut user);
    for (service, pod) in (0..).zip(&pods) {
        world.route_to(&[(service, 1)]);
        user.get(&world).assert_stays_on(pod);
    }
}

#[test]
fn a_request_to_any_service_extends_the_idle_timeout_of_all_but_revives_none() {
    let mut world = services(2, Persistence { idle_timeout: Some(HOUR), ..cookie(Mode::Insert) });
    let mut user = User::default();
    let pods = tour(&mut world, &mut user);
    for _ in 0..6 {
        world.wait(HOUR / 2);
        user.get(&world);
    }
    world.route_to(&[(0, 1)]);
    user.get(&world).assert_stays_on(&pods[0]);
    world.wait(2 * HOUR);
    for service in [0, 1] {
        world.route_to(&[(service, 1)]);
        assert_eq!(user.get(&world).outcome, SessionOutcome::Rejected(Rejection::Idle));
    }
}

#[test]
fn a_permanent_cookie_lasts_as_long_as_its_latest_token() {
    let attributes = CookieAttributes { permanent: true, ..attributes() };
    let carrier = Carrier::Cookie { name: "sid".into(), attributes };
    let mut world = services(2, Persistence { carrier, absolute_timeout: Some(HOUR), ..cookie(Mode::Insert) });
    let mut user = User::default();
    let first = user.get(&world);
    world.wait(30 * MINUTE);
    world.route_to(&[(1, 1)]);
    user.get(&world);
    world.route_to(&[(0, 1)]);
    world.remove(&first.pod);
    assert!(user.get(&world).sid().1.contains("Max-Age=3600;"));
}

#[test]
fn a_value_that_one_app_has_set_keeps_the_user_on_one_pod_of_an_app_that_sets_none() {
    for settings in every_kind() {
        let mut world = services(2, settings.clone());
        let mut user = User::default();
        let first = user.sign_in(&world);
        world.route_to(&[(1, 1)]);
        assert_eq!((0..20).map(|_| user.get(&world).pod).collect::<BTreeSet<_>>().len(), 1, "{settings:?}");
        world.route_to(&[(0, 1)]);
        user.get(&world).assert_stays_on(&first.pod);
    }
}
