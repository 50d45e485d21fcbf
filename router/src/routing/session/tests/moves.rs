//! What changes to pods and weights do to a session.

use std::collections::HashSet;

use super::*;

fn split() -> World {
    let settings = Persistence { weights: Weights::NewSessions, ..cookie(Mode::Insert) };
    World::new(&[("stable", 4, 0), ("canary", 4, 1)]).persisting(settings)
}

#[test]
fn under_new_sessions_more_pods_and_any_weights_move_no_session() {
    let mut world = split();
    let firsts: Vec<_> = (0..50).map(|_| world.get(&[])).collect();
    world.scale(1, 40);
    for weights in [[1, 1], [1, 0], [0, 0]] {
        world.weigh(&weights);
        for first in &firsts {
            world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
        }
    }
}

#[test]
fn a_terminating_pod_keeps_its_sessions_and_gets_no_new_ones() {
    let mut world = split();
    let first = world.get(&[]);
    world.terminate(&first.pod);
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    assert!((0..200).all(|_| world.get(&[]).pod != first.pod));
}

#[test]
fn a_terminating_pod_answers_when_no_other_can_but_takes_no_session() {
    let mut world = World::new(&[("app", 1, 1)]).persisting(cookie(Mode::Insert));
    world.terminate("app-0");
    let answer = world.get(&[]);
    assert_eq!((&*answer.pod, answer.set_cookies()), ("app-0", vec![]));
}

#[test]
fn a_session_whose_pod_is_gone_or_refuses_moves_within_its_backend_with_one_new_token() {
    let losses: [fn(&mut World, &str); 2] = [World::remove, |world, pod| world.refusing.push(pod.into())];
    for lose in losses {
        let mut world = split();
        let first = world.get(&[]);
        world.weigh(&[1, 0]);
        lose(&mut world, &first.pod);

        let together: Vec<_> = (0..20).map(|_| world.get(&[&first.cookie()])).collect();
        for moved in &together {
            assert_eq!((moved.backend, moved.outcome), (1, SessionOutcome::Moved));
            assert_eq!(moved.pod, together[0].pod, "requests sent together arrive together");
            world.get(&[&moved.cookie()]).assert_stays_on(&moved.pod);
        }
        assert_ne!(together[0].pod, first.pod);
    }
}

#[test]
fn the_sessions_of_a_lost_pod_spread_over_the_rest() {
    let mut world = World::new(&[("app", 1, 1)]).persisting(cookie(Mode::Insert));
    let mut cookies = Vec::new();
    for _ in 0..100 {
        world.wait(Duration::from_millis(1));
        cookies.push(world.get(&[]).cookie());
    }
    world.scale(0, 5);
    world.remove("app-0");
    assert_eq!(cookies.iter().map(|cookie| world.get(&[cookie]).pod).collect::<HashSet<_>>().len(), 4);
}

#[test]
fn a_new_session_names_the_pod_that_answered_not_the_one_that_refused() {
    let mut world = World::new(&[("app", 3, 1)]).persisting(cookie(Mode::Insert));
    world.refusing = vec!["app-0".into(), "app-1".into()];
    for _ in 0..10 {
        world.get(&[&world.get(&[]).cookie()]).assert_stays_on("app-2");
    }
}

#[test]
fn a_move_does_not_restart_the_absolute_timeout() {
    let mut world = World::with(Persistence { absolute_timeout: Some(HOUR), ..cookie(Mode::Insert) });
    let first = world.get(&[]);
    world.wait(40 * MINUTE);
    world.remove(&first.pod);
    let moved = world.get(&[&first.cookie()]);
    world.wait(20 * MINUTE);
    assert_eq!(world.get(&[&moved.cookie()]).outcome, SessionOutcome::Rejected(Rejection::Expired));
}

#[test]
fn under_post_only_a_moved_session_holds_until_a_post_brings_its_token() {
    let mut world = World::with(Persistence { post_only: true, ..cookie(Mode::Insert) });
    let first = world.send("POST /", &[], &[]);
    world.remove(&first.pod);
    let get = world.get(&[&first.cookie()]);
    assert!(get.response.is_empty());
    world.get(&[&world.send("POST /", &[&first.cookie()], &[]).cookie()]).assert_stays_on(&get.pod);
}

#[test]
fn a_new_pod_on_a_reused_address_inherits_no_session() {
    let mut world = World::new(&[("app", 1, 1)]).persisting(cookie(Mode::Insert));
    let first = world.get(&[]);
    world.edit_pods(0, |pods| pods[0] = Endpoint { address: pods[0].address, ..endpoint("newcomer") });
    assert_eq!(world.get(&[&first.cookie()]).outcome, SessionOutcome::Moved);
}

#[test]
fn a_session_whose_backend_has_no_pod_left_starts_anew() {
    let mut world = split();
    let first = world.get(&[]);
    world.weigh(&[1, 0]);
    world.scale(1, 0);
    let next = world.get(&[&first.cookie()]);
    assert_eq!((next.backend, next.outcome), (0, SessionOutcome::Rejected(Rejection::BackendEmpty)));
    world.get(&[&next.cookie()]).assert_stays_on(&next.pod);
}

#[test]
fn a_pod_keeps_its_sessions_when_it_passes_to_another_of_the_rules_services() {
    let mut world = split();
    let first = world.get(&[]);
    world.endpoint_set(0).endpoints = std::mem::take(&mut world.endpoint_set(1).endpoints);
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    world.rule.backends = world.rule.backends[..1].into();
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
}

#[test]
fn backends_on_one_service_keep_their_own_users() {
    let mut world = World::new(&[("app", 2, 1), ("app", 2, 1), ("app", 2, 1)]).persisting(cookie(Mode::Insert));
    world.endpoint_set(1).port = 81;
    world.rule.backends[2].target = Target::Pods(EndpointSetId(0));
    let firsts: Vec<_> = (0..60).map(|_| world.get(&[])).collect();
    assert_eq!(firsts.iter().map(|first| first.backend).collect::<HashSet<_>>().len(), 3);
    assert!(firsts.iter().all(|first| world.get(&[&first.cookie()]).backend == first.backend));
}

#[test]
fn a_session_tries_its_pods_other_address_before_it_moves() {
    let mut world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    let v6 = "[fd00::1]:8080".parse().unwrap();
    world.edit_pods(0, |pods| pods.push(Endpoint { address: v6, ..endpoint(&first.pod) }));

    let head = request("GET /", &[&first.cookie()]);
    let view = RequestView::new(&head, world.source);
    let mut choice = world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).unwrap();
    let tried = [choice.endpoint.unwrap().address];
    assert_eq!(choice.fail_over(&tried, &world.caller).unwrap().address, v6);
    assert_eq!(choice.outcome(), SessionOutcome::Honoured);
}
