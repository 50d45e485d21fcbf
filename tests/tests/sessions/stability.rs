//! Sessions stay where they are while the cluster changes, and move properly when they must.

use nodeway_tests::{Connection, Request};

use super::*;

/// Shares the items among several connections, so that a busy machine's delays overlap.
fn in_parallel<T: Sync, R: Send>(
    client: &Client,
    items: &[T],
    each: impl Fn(&mut Connection, &T) -> R + Sync,
) -> Vec<R> {
    let work = |items: &[T]| {
        let mut connection = client.connect();
        items.iter().map(|item| each(&mut connection, item)).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.chunks(items.len().div_ceil(8)).map(|part| scope.spawn(|| work(part))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn none_of_ten_thousand_sessions_moves_through_scale_up_weights_rotation_and_restart() {
    let rig = Rig::new();
    let services = [rig.service("stable", 3), rig.service("canary", 2)];
    let client = rig.pod();
    let router = rig.start(&sticky_split(90, 10));
    let begin = |count| {
        in_parallel(&client, &vec![(); count], |connection, ()| {
            let reply = connection.get("/");
            (reply.cookie(), reply.pod().to_owned())
        })
    };
    let assert_none_moved = |sessions: &[(String, String)], after: &str| {
        in_parallel(&client, sessions, |connection, (cookie, pod)| {
            let reply = connection.send(Request::get("/").headers(&[cookie]));
            assert_eq!((reply.status, reply.pod(), reply.set_cookies()), (200, &**pod, vec![]), "after {after}");
        });
    };
    let mut sessions = begin(10_000);

    for service in services.iter().cycle().take(6) {
        service.add_backend();
    }
    rig.apply(&sticky_split(1, 100));
    keys(&rig, &["rotate", "--delay", "0s"]);
    wait_for_second_key(&client);
    sessions.extend(begin(100));
    assert_none_moved(&sessions, "scale-up, other weights and key rotation");

    router.kill();
    rig.start(&sticky_split(100, 1));
    assert_none_moved(&sessions, "a restart");
}

#[test]
fn a_canary_user_whose_pod_goes_stays_on_the_canary_with_one_new_token() {
    let rig = Rig::new();
    rig.service("stable", 2);
    let canary = rig.service("canary", 3);
    let client = rig.pod();
    rig.start(&sticky_split(0, 1));
    let first = client.get("/");

    canary.backend(first.pod()).set_conditions(false, true, true);
    rig.sync();
    assert_sticks(&client, &first);
    assert!((0..30).all(|_| client.get("/").pod() != first.pod()), "a terminating pod gets no new session");

    canary.remove(&canary.backend(first.pod()));
    rig.apply(&sticky_split(999_999, 1));
    let second = client.get_with("/", &[&first.cookie()]);
    assert_eq!((second.service(), the_cookie(&second).0), ("canary", "sid"));
    assert_sticks(&client, &second);

    // This one dies before the endpoints say so, and under a request that may not be sent twice.
    canary.backend(second.pod()).stop();
    let third = rig.outsider().send(Request::post("/", "order").headers(&[&second.cookie()]));
    assert_eq!((third.service(), the_cookie(&third).0, &*third.echo().body), ("canary", "sid", "order"));
    assert_sticks(&client, &third);
}

#[test]
fn a_new_pod_on_a_reused_ip_inherits_no_session() {
    let rig = Rig::new();
    let app = rig.service("app", 1);
    rig.start(&app_with("name: sid"));
    let client = rig.outsider();
    let firsts: Vec<_> = (0..60).map(|_| client.get("/")).collect();
    let newcomer = app.replace(&app.backends()[0]).ip.to_string();
    for _ in 0..7 {
        app.add_backend();
    }
    rig.sync();
    let moved: Vec<_> = firsts.iter().map(|first| client.get_with("/", &[&first.cookie()])).collect();
    assert!(moved.iter().all(|reply| reply.set_cookies().len() == 1));
    assert!(moved.iter().any(|reply| reply.pod() != newcomer));
}

#[test]
fn a_token_cannot_reach_a_pod_outside_the_rules_backends() {
    let rig = Rig::new();
    rig.service("stable", 1);
    rig.service("canary", 1);
    let rules = "
        - {matches: [{path: {value: /beta}}], backendRefs: [{name: canary, port: 80}]}
        - {backendRefs: [{name: stable, port: 80}]}";
    rig.start(&(route(rules) + &policy("sticky", ON_ROUTE, "persistence: {name: sid}")));
    let beta = rig.outsider().get("/beta");
    let other = rig.outsider().get_with("/", &[&beta.cookie()]);
    assert_eq!((beta.service(), other.service(), the_cookie(&other).0), ("canary", "stable", "sid"));
}
