//! Direct responses, and limits on rates and on open requests.

use nodeway_tests::eventually;

use super::*;

#[test]
fn a_direct_response_is_given_at_a_gateway_and_on_a_service() {
    let (rig, app, _) = two_services();
    let clients = rig.both();
    let header = "{type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: retry-after, value: '60'}]}}";
    let closed = "{type: DirectResponse, directResponse: {statusCode: 503, body: back at noon}}";
    rig.start(&guarded(&format!("{closed}, {header}")));
    for reply in clients.iter().flat_map(|client| [client.get("/"), client.h2().get("/")]) {
        assert_eq!((reply.status, &*reply.text(), reply.header("retry-after")), (503, "back at noon", Some("60")));
        assert_eq!(reply.header("content-type"), Some("text/plain; charset=utf-8"));
    }
    for reply in both_versions(&rig, Request::new("HEAD", "/")) {
        assert_eq!((reply.header("content-length"), reply.body.len()), (Some("12"), 0));
    }
    assert_eq!(app.requests(), 0);
}

#[test]
fn a_rate_limit_counts_over_all_workers_and_outlasts_an_edit_of_its_route() {
    let (rig, _, _) = two_services();
    let config = guarded("{type: RateLimit, rateLimit: {requests: 1, per: 1h, burst: 5, by: SourceIP}}");
    rig.write(&config);
    rig.router().flag("--workers", "4").start();
    let mut connections: Vec<_> = (0..8).map(|_| rig.outsider().connect()).collect();
    let replies: Vec<_> = connections.iter_mut().map(|connection| connection.get("/")).collect();
    assert_eq!(replies.iter().map(|reply| reply.status).collect::<Vec<_>>(), [200, 200, 200, 200, 200, 429, 429, 429]);
    let wait: u32 = replies[7].header("retry-after").unwrap().parse().unwrap();
    assert!((3000..=3600).contains(&wait), "{wait}");

    rig.apply(&config.replace("port: 80}]}", "port: 80, weight: 2}]}"));
    assert_eq!(error(&connections[0].get("/")), (429, "too-many-requests"));
    assert_eq!(rig.outsider().from([127, 0, 0, 2]).get("/").service(), "app");
    let call = rig.outsider().h2().send(Request::post("/a.B/C", "").header("content-type", "application/grpc"));
    assert_eq!(call.header("grpc-status"), Some("8"));
}

#[test]
fn a_rate_limit_after_an_auth_server_goes_by_the_user_that_it_names() {
    let (rig, _, auth) = two_services();
    let limit = "{type: RateLimit, rateLimit: {requests: 1, per: 1h, by: Header, name: x-user, statusCode: 503}}";
    rig.start(&guarded(&format!("{}, {limit}", ask("protocol: HTTP, http: {allowedResponseHeaders: [x-user]}"))));
    let statuses = [("ada", "1"), ("mira", "2"), ("ada", "3")].map(|(user, claimed)| {
        auth.impose(&[&format!("x-respond: X-User: {user}")]);
        rig.outsider().send(Request::get("/").header("X-User", claimed)).status
    });
    assert_eq!(statuses, [200, 200, 503]);
}

#[test]
fn a_concurrency_limit_counts_an_address_over_all_workers_until_its_responses_end() {
    let (rig, app, _) = two_services();
    rig.write(&guarded("{type: ConcurrencyLimit, concurrencyLimit: {requests: 2}}"));
    rig.router().flag("--workers", "4").start();
    // Nobody reads these responses, so they stay open after their heads.
    let endless = Request::get("/").header(control::BODY_BYTES, 1u64 << 40);
    let mut open = [rig.outsider().connect(), rig.outsider().connect()];
    for connection in &mut open {
        connection.write_request(&endless).unwrap();
    }
    eventually("both responses to start", || app.requests() == 2 && app.body_bytes_sent() > 0);
    for reply in both_versions(&rig, "/") {
        assert_eq!(error(&reply), (503, "concurrency-limit"));
    }
    assert_eq!(rig.outsider().from([127, 0, 0, 2]).get("/").status, 200);
    drop(open);
    eventually("the count to fall", || rig.outsider().get("/").status == 200);
}
