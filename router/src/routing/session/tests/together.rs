//! Requests with no session that are in flight together on one connection.

use std::collections::BTreeSet;

use super::*;

fn on_one_connection(settings: Persistence) -> World {
    let mut world = World::new(&[("stable", 8, 1), ("canary", 8, 1)]).persisting(settings);
    world.starts = Some(Starts::default());
    world
}

fn pods<'a>(exchanges: impl IntoIterator<Item = &'a Exchange>) -> BTreeSet<&'a str> {
    exchanges.into_iter().map(|exchange| &*exchange.pod).collect()
}

#[test]
fn they_reach_one_pod_whatever_invalid_value_they_carry() {
    for settings in every_kind() {
        let world = on_one_connection(settings);
        let sent = [&[][..], &["cookie: sid=junk", "x-sid: junk"]].into_iter().cycle();
        let together: Vec<_> = sent.take(20).map(|headers| world.get(headers)).collect();
        assert_eq!(pods(&together).len(), 1);
    }
}

#[test]
fn requests_that_follow_one_another_are_balanced() {
    let world = on_one_connection(cookie(Mode::Insert));
    assert_eq!((0..300).map(|_| world.get(&[]).pod).collect::<BTreeSet<_>>().len(), 16);
}

#[test]
fn a_valid_token_is_honoured_among_them() {
    let world = on_one_connection(cookie(Mode::Insert));
    let users: Vec<_> = (0..20).map(|_| world.get(&[])).map(|first| (first.cookie(), first.pod)).collect();
    let _in_flight = world.get(&[]);
    for (cookie, pod) in &users {
        world.get(&[cookie]).assert_stays_on(pod);
    }
}

#[test]
fn they_fail_over_to_one_pod() {
    let mut world = on_one_connection(cookie(Mode::Insert));
    let head = request("GET /", &[]);
    let view = RequestView::new(&head, world.source);
    world.weigh(&[1, 0]);
    let choose =
        |_| world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, world.starts.as_ref());
    let mut choices: Vec<_> = (0..20).filter_map(choose).collect();
    let tried = [choices[0].endpoint.unwrap().address];
    let next = choices.iter_mut().map(|choice| choice.fail_over(&tried, &world.caller).unwrap().pod);
    assert_eq!(next.collect::<BTreeSet<_>>().len(), 1);
}

#[test]
fn the_token_names_the_pod_that_answered_first_even_if_a_later_request_went_elsewhere() {
    let mut world = on_one_connection(cookie(Mode::Insert));
    let first = world.get(&[]);
    world.refusing.push(first.pod.clone());
    let second = world.get(&[]);
    world.refusing.clear();
    assert_ne!(second.pod, first.pod);
    world.get(&[&second.cookie()]).assert_stays_on(&first.pod);
}

#[test]
fn the_last_cookie_holds_the_pods_of_all_services() {
    let mut world = on_one_connection(cookie(Mode::Insert));
    let together = [0, 1].map(|service| {
        world.route_to(&[(service, 1)]);
        world.get(&[])
    });
    for (service, first) in (0..).zip(&together) {
        world.route_to(&[(service, 1)]);
        world.get(&[&together[1].cookie()]).assert_stays_on(&first.pod);
    }
}

#[test]
fn a_request_that_is_still_open_keeps_no_later_one_on_a_backend_of_weight_0() {
    let mut world = on_one_connection(cookie(Mode::Insert));
    world.weigh(&[0, 1]);
    let _stream = world.get(&[]);
    world.weigh(&[1, 0]);
    let later = world.get(&[]);
    world.weigh(&[1, 1]);
    assert_eq!(later.backend, 0);
    world.get(&[&later.cookie()]).assert_stays_on(&later.pod);
}
