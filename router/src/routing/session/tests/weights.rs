//! What a split's weights do to a user who has a session.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

/// A user on the canary of a split. The app has set its cookie.
fn on_canary(settings: Persistence, weights: Weights) -> (World, Exchange) {
    let world = World::new(&[("stable", 4, 0), ("canary", 4, 1)]).persisting(Persistence { weights, ..settings });
    let first = world.send("GET /", &[], &["set-cookie: sid=abc"]);
    (world, first)
}

#[test]
fn with_zero_evicts_only_a_weight_of_0_moves_a_user_and_then_once() {
    for mode in MODES {
        let (mut world, first) = on_canary(cookie(mode), Weights::ZeroEvicts);
        world.weigh(&[999_999, 1]);
        world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
        world.weigh(&[1, 0]);
        let moved = world.get(&[&first.cookie()]);
        assert_eq!((moved.backend, moved.outcome), (0, SessionOutcome::Moved), "{mode:?}");
        assert!((0..20).all(|_| world.get(&[&first.cookie()]).pod == moved.pod), "{mode:?}: concurrent requests agree");
        world.weigh(&[1, 1]);
        world.wait(MINUTE);
        if mode != Mode::Learn {
            world.get(&[&moved.cookie()]).assert_stays_on(&moved.pod);
        }
    }
}

#[test]
fn with_zero_evicts_a_promoted_pod_keeps_its_users() {
    let (mut world, first) = on_canary(cookie(Mode::Insert), Weights::ZeroEvicts);
    world.weigh(&[1, 0]);
    world.edit_pods(0, |pods| pods.push(endpoint(&first.pod)));
    let next = world.get(&[&first.cookie()]);
    assert_eq!((next.backend, next.pod), (0, first.pod));
}

#[test]
fn with_every_request_the_split_holds_and_the_user_keeps_one_pod_in_each_backend() {
    for mode in MODES {
        let (mut world, first) =
            on_canary(Persistence { idle_timeout: Some(HOUR), ..cookie(mode) }, Weights::EveryRequest);
        world.weigh(&[3, 1]);
        let mut jar = first.cookie();
        let mut counts = BTreeMap::<_, usize>::new();
        let mut tokens = 0;
        for turn in 0..400 {
            if turn == 200 {
                for index in 0..2 {
                    world.scale(index, 40);
                }
            }
            let next = world.get(&[&jar]);
            if !next.set_cookies().is_empty() {
                jar = next.cookie();
                tokens += 1;
            }
            assert!(mode != Mode::Prefix || next.request.headers["cookie"] == "sid=abc");
            *counts.entry(next.pod).or_default() += 1;
        }
        assert!(counts.len() == 2 && (70..130).contains(&counts[&first.pod]), "{mode:?}: {counts:?}");
        assert_eq!(tokens, usize::from(mode != Mode::Learn), "{mode:?}");
    }
}

#[test]
fn a_backend_that_is_seldom_drawn_does_not_time_out_while_the_user_is_active() {
    let (mut world, first) =
        on_canary(Persistence { idle_timeout: Some(HOUR), ..cookie(Mode::Insert) }, Weights::EveryRequest);
    world.weigh(&[1, 0]);
    let mut jar = first.cookie();
    for _ in 0..6 {
        world.wait(HOUR / 2);
        jar = world.get(&[&jar]).cookie();
    }
    world.weigh(&[0, 1]);
    world.get(&[&jar]).assert_stays_on(&first.pod);
}

#[test]
fn a_list_of_tokens_is_honoured_after_the_setting_is_changed_back() {
    let (mut world, first) = on_canary(cookie(Mode::Insert), Weights::EveryRequest);
    world.weigh(&[1, 0]);
    let second = world.get(&[&first.cookie()]);
    assert_eq!(second.sid().0.split('.').map(str::len).collect::<Vec<_>>(), [76, 76]);
    let world = world.persisting(cookie(Mode::Insert));
    let pods: BTreeSet<_> = (0..20).map(|_| world.get(&[&second.cookie()]).pod).collect();
    assert_eq!(pods, BTreeSet::from([second.pod]));
}

#[test]
fn by_default_a_rollback_holds_when_the_canary_gets_weight_again() {
    for settings in every_kind() {
        let mut world = World::new(&[("stable", 4, 0), ("canary", 4, 1)]).persisting(settings.clone());
        let mut user = User::default();
        assert_eq!(user.sign_in(&world).backend, 1);
        world.wait(MINUTE);
        world.weigh(&[1, 0]);
        let moved = user.get(&world);
        assert_eq!(moved.backend, 0, "{settings:?}");
        world.weigh(&[1, 1]);
        user.get(&world).assert_stays_on(&moved.pod);
        world.remove(&moved.pod);
        assert_eq!(user.get(&world).backend, 0, "{settings:?}");
    }
}

#[test]
fn a_rule_whose_weights_are_all_0_serves_no_session_either() {
    let (mut world, first) = on_canary(cookie(Mode::Insert), Weights::ZeroEvicts);
    world.weigh(&[0, 0]);
    let head = request("GET /", &[&first.cookie()]);
    let view = RequestView::new(&head, world.source);
    assert!(world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).is_none());
}

#[test]
fn a_connection_that_has_logged_in_leaves_a_backend_of_weight_0() {
    let mut world = World::new(&[("stable", 1, 1), ("canary", 1, 1)]);
    let head = request("GET /", &[]);
    for (weights, wanted) in [([999_999, 1], "canary-0"), ([1, 0], "stable-0")] {
        world.weigh(&weights);
        let view = RequestView::new(&head, world.source);
        let mut choice = world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).unwrap();
        choice.pin(&world.snapshot, &world.rule, &world.caller, [endpoint("canary-0").address].into_iter());
        assert_eq!(choice.endpoint.unwrap().name.as_deref(), Some(wanted));
    }
}
