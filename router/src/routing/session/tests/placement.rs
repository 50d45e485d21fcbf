//! Learn mode at a Gateway, on routers that share nothing.

use std::collections::BTreeSet;

use super::*;

fn router(mode: Mode, entrance: Entrance) -> World {
    let mut world = World::new(&[("stable", 4, 1), ("canary", 4, 1)]).persisting(cookie(mode));
    world.caller = Caller { pod: entrance == Entrance::Service, entrance, ..caller() };
    world
}

#[test]
fn routers_agree_on_a_value_that_only_one_has_learned() {
    let mut routers = [Entrance::Gateway, Entrance::TrustedProxy].map(|entrance| router(Mode::Learn, entrance));
    let mut pods = BTreeSet::new();
    for client in 0..100 {
        for router in &mut routers {
            router.source = Ipv4Addr::new(192, 0, 2, client).into();
        }
        let first = routers[0].send("GET /", &[], &[&format!("set-cookie: sid={client}")]);
        assert_eq!(routers[1].get(&[&first.cookie()]).pod, first.pod);
        pods.insert(first.pod);
    }
    assert_eq!(pods.len(), 8);
}

#[test]
fn a_learned_value_outlasts_a_change_of_address() {
    let mut world = router(Mode::Learn, Entrance::Gateway);
    let first = world.send("GET /", &[], &["set-cookie: sid=abc"]);
    for client in 0..20 {
        world.source = Ipv4Addr::new(192, 0, 2, client).into();
        world.get(&["cookie: sid=abc"]).assert_stays_on(&first.pod);
    }
}

#[test]
fn other_modes_and_pods_requests_are_balanced() {
    for world in [router(Mode::Prefix, Entrance::Gateway), router(Mode::Learn, Entrance::Service)] {
        assert_eq!((0..200).map(|_| world.get(&[]).pod).collect::<BTreeSet<_>>().len(), 8);
    }
}

#[test]
fn a_pod_that_is_set_aside_gets_no_new_session_and_keeps_unknown_values() {
    let mut world = router(Mode::Learn, Entrance::Gateway);
    let own = world.get(&[]).pod;
    world.failing.push(own.clone());
    assert!((0..20).any(|_| world.get(&[]).pod != own));
    assert_eq!(world.get(&["cookie: sid=elsewhere"]).pod, own);
}
