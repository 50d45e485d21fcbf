//! A session leaves a pod that keeps failing.

use std::time::{Duration, Instant};

use nodeway_tests::eventually;

use super::*;

/// Both kinds of failure are in one test, so that they share the ten seconds.
#[test]
fn it_leaves_after_ten_seconds_of_server_errors_or_of_failed_grpc_calls() {
    let rig = Rig::new();
    let (app, rpc) = (rig.service("app", 3), rig.service("rpc", 3));
    rig.start(&route(
        "- {backendRefs: [{name: app, port: 80}], sessionPersistence: {}}\n\
         - {matches: [{path: {value: /rpc}}], backendRefs: [{name: rpc, port: 81}], sessionPersistence: {}}",
    ));
    let client = rig.outsider();
    let connection = client.h2();
    let call = || Request::post("/rpc/Call", "").header("content-type", "application/grpc").header("te", "trailers");
    let (user, caller) = (client.get("/"), connection.send(call()));
    app.backend(user.pod()).impose(&["x-status: 503"]);
    rpc.backend(caller.pod()).impose(&["x-trailer: grpc-status: 14"]);

    let started = Instant::now();
    let mut last = None;
    eventually("both sessions have left", || {
        let replies = [client.get_with("/", &[&user.cookie()]), connection.send(call().headers(&[&caller.cookie()]))];
        let moved = [replies[0].pod() != user.pod(), replies[1].pod() != caller.pod()];
        assert!(moved == [false; 2] || started.elapsed() > Duration::from_millis(9900), "{moved:?}");
        last = Some(replies);
        moved == [true; 2]
    });
    let [moved, moved_call] = last.unwrap();
    assert_sticks(&client, &moved);
    assert_ne!(moved_call.cookie(), caller.cookie());
}
