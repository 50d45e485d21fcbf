//! Each pod's sessions are counted, and a pod can be drained.

use nodeway_tests::{Backend, Router, control, eventually};
use serde_json::{Value, json};

use super::*;

fn active(router: &Router, pod: &Backend) -> f64 {
    router.metric("nodeway_active_sessions", &["backend=\"default/app:80\"", &format!("pod=\"{}\"", pod.name)])
}

fn sessions(router: &Router, flags: &[&str]) -> String {
    run(Command::new(nodeway_binary()).args(["sessions", "--admin", &router.admin.to_string()]).args(flags))
}

fn labelled(pod: &Backend, value: &str) -> String {
    let metadata = json!({"name": pod.name, "uid": pod.uid, "labels": {"nodeway.dev/drain": value}});
    format!(
        "---\n{}\n",
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"nodeName": "node-b"}})
    )
}

#[test]
fn the_metric_and_the_command_count_each_user_once_by_whichever_way_they_come() {
    let rig = Rig::new();
    let app = rig.service("app", 3);
    let clients = rig.both();
    let router = rig.start(&app_with("name: sid"));
    let users: Vec<_> = clients.iter().cycle().take(20).map(|client| client.get("/")).collect();
    for user in &users {
        assert!(clients.iter().all(|client| client.get_with("/", &[&user.cookie()]).pod() == user.pod()));
    }
    let page: Value = serde_json::from_str(&sessions(&router, &["--json"])).unwrap();
    let table = sessions(&router, &[]);
    assert_eq!(page["isComplete"], false);
    for pod in app.backends() {
        let count = users.iter().filter(|user| user.pod() == pod.ip.to_string()).count();
        assert_eq!(active(&router, &pod), count as f64);
        let entry = json!({"backend": "default/app:80", "pod": pod.name, "state": "ready", "sessions": count});
        assert!(page["pods"].as_array().unwrap().contains(&entry), "{page}");
        let row = ["default/app:80", &pod.name, "ready", &count.to_string()].map(str::to_owned);
        assert!(table.lines().any(|line| line.split_whitespace().eq(row.iter().map(String::as_str))), "{table}");
    }
}

#[test]
fn a_websocket_and_a_long_poll_outlast_the_idle_timeout() {
    let rig = Rig::new();
    let pod = rig.service("app", 1).backends().remove(0);
    let router = rig.start(&app_with("name: sid, idleTimeout: 3s"));
    let client = rig.outsider();
    let mut socket = client.connect();
    assert_eq!(socket.send(Request::get("/").headers(&["Connection: Upgrade", "Upgrade: websocket"])).status, 101);
    let mut poll = client.connect();
    let waiting = Request::get("/").headers(&[&client.get("/").cookie()]).header(control::DELAY_MS, 600_000);
    poll.write_request(&waiting).unwrap();
    eventually("the poll has arrived", || pod.requests() == 3);

    // Each of these users comes after the other two, and stops counting before them.
    for _ in 0..2 {
        client.get("/");
        eventually("the last user has gone idle", || active(&router, &pod) < 3.0);
        assert_eq!(active(&router, &pod), 2.0);
    }
    drop(socket);
    eventually("only the poll counts", || active(&router, &pod) == 1.0);
}

#[test]
fn the_label_stops_new_requests_then_moves_sessions_and_is_ignored_on_every_pod() {
    let rig = Rig::new();
    let app = rig.service("app", 2);
    let rules = route(
        "- {backendRefs: [{name: app, port: 80}], sessionPersistence: {}}\n\
         - {matches: [{path: {value: /plain}}], backendRefs: [{name: app, port: 80}]}",
    );
    let router = rig.start(&rules);
    let client = rig.outsider();
    let user = client.get("/");
    let pod = app.backend(user.pod());

    rig.apply(&(rules.clone() + &labelled(&pod, "true")));
    assert_sticks(&client, &user);
    assert!(["/", "/plain"].iter().cycle().take(40).all(|path| client.get(path).pod() != user.pod()));
    assert!(sessions(&router, &[]).contains("draining"));

    rig.apply(&(rules.clone() + &labelled(&pod, "evict")));
    let moved = client.get_with("/", &[&user.cookie()]);
    assert_ne!(moved.pod(), user.pod());
    assert_sticks(&client, &moved);
    assert_eq!(active(&router, &pod), 0.0);

    rig.apply(&(rules + &app.backends().iter().map(|pod| labelled(pod, "evict")).collect::<String>()));
    assert_sticks(&client, &moved);
    let newcomer = client.get("/");
    assert_eq!(newcomer.pod(), user.pod());
    assert_sticks(&client, &newcomer);
}

#[test]
fn the_controller_is_told_that_a_pod_is_in_use_while_it_is_ready_or_has_a_session() {
    let rig = Rig::new();
    let home = rig.pod();
    let pod = rig.service("app", 1).backends().remove(0);
    // The endpoint stands for the pod on this node.
    pod.patch(&json!({"targetRef": {"uid": home.uid}}));
    let config = app_with("name: sid, idleTimeout: 1s");
    let router = rig.start(&config);
    let ask =
        |query: &str| serde_json::from_str::<Value>(&router.admin().get(&format!("/drain?{query}")).text()).unwrap();
    let found = ask(&format!("address={}&address={}&address=192.0.2.1", home.ip, home.ip6))["found"].take();
    let id = &found[0]["pod"];
    assert_eq!((found.as_array().unwrap().len(), &found[1]["pod"]), (2, id));
    let state = || ask(&format!("pod={id}"))["pods"][0].take();
    assert_eq!(state(), json!({"pod": id, "isInUse": true, "windowSeconds": 1}));

    let mut socket = rig.outsider().connect();
    assert_eq!(socket.send(Request::get("/").headers(&["Connection: Upgrade", "Upgrade: websocket"])).status, 101);
    pod.set_conditions(false, true, true);
    rig.apply(&config);
    eventually("the idle timeout has passed", || ask("")["watchedSeconds"].as_u64().unwrap() > 3);
    assert_eq!(state()["isInUse"], true);
    drop(socket);
    eventually("the pod is unused", || state()["isInUse"] == false);

    let watched = ask("")["watchedSeconds"].as_u64();
    router.kill_proxy();
    router.wait_ready();
    assert!(ask("")["watchedSeconds"].as_u64() < watched, "a new proxy has seen nothing");
    assert_eq!(router.admin().get("/drain?pod=app").status, 400);
}

#[test]
fn the_guide_shows_the_example_that_the_cluster_tests_run() {
    let read = |path: &str| std::fs::read_to_string(format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let guide = read("docs/draining.md");
    let block = guide.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
    let example = read("examples/draining.yaml");
    assert!(block.split("---\n").all(|object| example.contains(object)), "{block}");
}
