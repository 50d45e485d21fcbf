//! Each mode and carrier, through both ways in.

use std::thread::sleep;
use std::time::Duration;

use nodeway_tests::{Request, wait_for};

use super::*;

const LOGIN: &str = "x-respond: Set-Cookie: sid=abc; Path=/shop; HttpOnly";

#[test]
fn insert_adds_one_private_cookie_beside_the_apps_own() {
    let rig = Rig::new();
    rig.service("app", 4);
    let clients = rig.both();
    let router = rig.start(&app_with("name: sid"));
    for client in clients {
        let first =
            client.get_with("/", &["x-respond: Set-Cookie: a=1", "x-respond: Cache-Control: public, max-age=9"]);
        let ["a=1", ours] = first.set_cookies()[..] else { panic!("{first:?}") };
        let (pair, attributes) = ours.split_once("; ").unwrap();
        assert_eq!(attributes, "Path=/; HttpOnly; SameSite=Lax");
        assert_eq!(first.header("cache-control"), Some("private, max-age=9"));
        assert_sticks(&client, &first);

        let over_h2 = client.h2().send(Request::get("/").header("cookie", "sid=junk").header("cookie", pair));
        assert_eq!((over_h2.pod(), over_h2.set_cookies()), (first.pod(), vec![]));
        assert!(!(router.log() + &router.metrics()).contains(&pair[4..]));
    }
}

#[test]
fn a_filter_cannot_make_a_token_cacheable_or_displace_it() {
    let rig = Rig::new();
    rig.service("app", 4);
    rig.start(&route(
        "
        - backendRefs: [{name: app, port: 80}]
          sessionPersistence: {sessionName: sid}
          filters:
          - type: ResponseHeaderModifier
            responseHeaderModifier: {set: [{name: cache-control, value: public}], remove: [set-cookie]}",
    ));
    let first = rig.outsider().get("/");
    assert_eq!((the_cookie(&first).0, first.header("cache-control")), ("sid", Some("private")));
}

#[test]
fn a_101_issues_a_token_and_the_next_upgrade_honours_it() {
    let rig = Rig::new();
    rig.service("app", 4);
    let clients = rig.both();
    rig.start(&app_with("name: sid"));
    for client in clients {
        let upgrade = Request::get("/").headers(&["Connection: upgrade", "Upgrade: websocket"]);
        let first = client.send(&upgrade);
        assert_eq!((first.status, first.header("cache-control")), (101, Some("private")));
        assert_sticks(&client, &first);
        let second = client.send(upgrade.headers(&[&first.cookie()]));
        assert_eq!((second.status, second.pod(), second.set_cookies()), (101, first.pod(), vec![]));
    }
}

#[test]
fn prefix_hides_its_token_from_the_app_and_replaces_it_when_the_pod_dies() {
    let rig = Rig::new();
    let app = rig.service("app", 5);
    let clients = rig.both();
    rig.start(&app_with("name: sid, mode: Prefix, urlParam: s"));
    for client in clients {
        assert_eq!(client.get("/").set_cookies(), [""; 0]);
        let first = client.get_with("/shop/login", &[LOGIN]);
        assert_sticks(&client, &first);
        let by_url = client.get(&format!("/a;s={}?b", the_cookie(&first).1));
        assert_eq!((by_url.pod(), &*by_url.echo().target), (first.pod(), "/a;s=abc?b"));

        app.backend(first.pod()).stop();
        let moved = client.get_with("/", &[&first.cookie()]);
        assert_eq!(moved.echo().header("cookie"), Some("sid=abc"));
        assert!(moved.set_cookies()[0].ends_with("~abc; Path=/shop; HttpOnly"), "{moved:?}");
        assert_sticks(&client, &moved);
    }
}

#[test]
fn rewrite_puts_a_token_in_place_of_the_apps_value() {
    let rig = Rig::new();
    rig.service("app", 4);
    let clients = rig.both();
    rig.start(&app_with("name: sid, mode: Rewrite"));
    for client in clients {
        let first = client.get_with("/", &[LOGIN]);
        let (_, value, attributes) = the_cookie(&first);
        assert!(value != "abc" && !value.contains('~'), "{value}");
        assert_eq!(attributes, "Path=/shop; HttpOnly");
        assert_sticks(&client, &first);
    }
}

#[test]
fn learn_changes_nothing_and_every_worker_and_way_in_shares_what_it_learns() {
    let rig = Rig::new();
    rig.service("app", 4);
    let clients = rig.both();
    rig.start(&app_with("name: sid, mode: Learn, urlParam: jsessionid"));
    let first = clients[0].get_with("/", &[LOGIN]);
    assert_eq!((the_cookie(&first), first.header("cache-control")), (("sid", "abc", "Path=/shop; HttpOnly"), None));
    rig.sync();
    for client in clients {
        assert_sticks(&client, &first);
        for target in ["/a;jsessionid=abc", "/?jsessionid=abc"].repeat(5) {
            let next = client.get(target);
            assert_eq!((next.pod(), &*next.echo().target), (first.pod(), target));
        }
    }
}

#[test]
fn a_policy_sets_every_cookie_attribute_and_post_only_and_preserve() {
    let rig = Rig::new();
    rig.service("app", 4);
    rig.start(&app_with(
        "name: sid, postOnly: true, preserve: true, absoluteTimeout: 8h, cookie: {path: /a, domain: example.com, \
         secure: true, httpOnly: false, sameSite: None, partitioned: true, lifetimeType: Permanent}",
    ));
    let client = rig.outsider();
    assert_eq!(client.get("/").set_cookies(), [""; 0]);
    let first = client.send(Request::post("/", "form"));
    assert_eq!(the_cookie(&first).2, "Path=/a; Domain=example.com; Max-Age=28800; Secure; SameSite=None; Partitioned");
    assert_sticks(&client, &first);
    assert_eq!(the_cookie(&client.send(Request::post("/", "form").headers(&[LOGIN]))).1, "abc");
}

#[test]
fn the_router_enforces_timeouts_on_a_client_that_keeps_its_cookie() {
    for timeout in ["absoluteTimeout", "idleTimeout"] {
        let rig = Rig::new();
        rig.service("stable", 1);
        rig.service("canary", 1);
        let sticky = policy("sticky", ON_ROUTE, &format!("persistence: {{name: sid, {timeout}: 500ms}}"));
        rig.start(&(split(0, 1) + &sticky));
        let first = rig.outsider().get("/");
        assert_eq!(first.service(), "canary");
        rig.apply(&(split(1, 0) + &sticky));
        let fresh = wait_for("the session ends", || {
            sleep(Duration::from_millis(100));
            Some(rig.outsider().get_with("/", &[&first.cookie()])).filter(|reply| reply.service() == "stable")
        });
        assert_eq!(the_cookie(&fresh).0, "sid");
    }
}

#[test]
fn curls_cookie_jar_stays_on_one_pod_in_every_mode_and_holds_one_cookie_after_a_move() {
    for mode in ["Insert", "Prefix", "Rewrite", "Learn"] {
        let rig = Rig::new();
        let app = rig.service("app", 5);
        let pod = rig.pod();
        rig.start(&app_with(&format!("name: sid, mode: {mode}")));
        let (jar, url) = (rig.dir().join("jar"), format!("http://{}/shop/cart", rig.web.ip));
        let curl = |header: &str| {
            let mut curl = pod.command("curl");
            curl.args(["-qsSf", "--noproxy", "*", "-m", "30", "-H", header, &url])
                .arg("-b")
                .arg(&jar)
                .arg("-c")
                .arg(&jar);
            serde_json::from_str::<nodeway_tests::Echo>(&run(&mut curl)).unwrap().pod
        };
        // With no Path, the cookie gets the directory of this request.
        let first = curl("x-respond: Set-Cookie: sid=abc");
        assert!((0..5).all(|_| curl("Accept: */*") == first), "{mode}");
        app.backend(&first).stop();
        let second = curl("Accept: */*");
        app.backend(&first).resume();
        assert!(second != first && (0..5).all(|_| curl("Accept: */*") == second), "{mode}");
        assert_eq!(std::fs::read_to_string(&jar).unwrap().matches("\tsid\t").count(), 1, "{mode}");
    }
}
