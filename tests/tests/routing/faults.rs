//! Injected delays and aborts.

use std::time::{Duration, Instant};

use nodeway_tests::{Request, Rig, eventually, route};

use super::{every_way, rig_with};

fn faulty(fault: &str, rest: &str) -> String {
    let header = "{type: RequestHeaderModifier, requestHeaderModifier: {add: [{name: x-once, value: a}]}}";
    route(&format!(
        "- {{filters: [{header}, {{type: Fault, fault: {{{fault}}}}}], {rest} backendRefs: [{{name: app, port: 80}}]}}"
    ))
}

#[test]
fn a_delayed_request_goes_on_whole_and_the_request_timeout_counts_the_wait() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&faulty("delay: {duration: 200ms}", ""));
    let started = Instant::now();
    for reply in every_way(&clients, Request::post("/", "hello")) {
        assert_eq!((reply.echo().header("x-once"), &*reply.echo().body), (Some("a"), "hello"));
    }
    assert!(started.elapsed() >= Duration::from_millis(4 * 200));

    rig.apply(&faulty("delay: {duration: 10m}", "timeouts: {request: 100ms},"));
    assert!(every_way(&clients, "/").iter().all(|reply| reply.status == 504));
    rig.apply(&faulty("delay: {duration: 10m, percent: 0}", ""));
    assert!(every_way(&clients, "/").iter().all(|reply| reply.status == 200));
}

#[test]
fn a_delay_ends_when_its_client_leaves() {
    let rig = Rig::new();
    let app = rig.service("app", 1).backends().remove(0);
    let limit = "filters: [{type: ConcurrencyLimit, concurrencyLimit: {requests: 1}}";
    let rules = format!(
        "- {{matches: [{{path: {{value: /slow}}}}], {limit}, {{type: Fault, fault: {{delay: {{duration: 10m}}}}}}], \
         backendRefs: [{{name: app, port: 80}}]}}\n- {{{limit}, {{type: DirectResponse, directResponse: {{statusCode: 200}}}}]}}"
    );
    rig.start(&route(&rules));
    // The limit shows whether the delayed request is still open.
    let client = rig.outsider().h2();
    let delayed = client.start("/slow").unwrap();
    eventually("the delayed request to count", || client.get("/").status == 503);
    drop(delayed);
    eventually("the delayed request to end", || client.get("/").status == 200);
    assert_eq!(app.requests(), 0);
}

#[test]
fn an_abort_answers_its_share_and_is_not_retried() {
    let rig = Rig::new();
    let app = rig.service("app", 1).backends().remove(0);
    rig.start(&faulty("abort: {statusCode: 503, percent: 50}", "retry: {attempts: 20, codes: [503]},"));
    let mut connection = rig.outsider().connect();
    let aborted = (0..200).map(|_| connection.get("/")).filter(|reply| reply.status == 503).count() as u64;
    // Seven standard deviations either way.
    assert!((50..=150).contains(&aborted), "{aborted}");
    assert_eq!(app.requests(), 200 - aborted);

    rig.apply(&faulty("abort: {grpcCode: 8}", ""));
    let call = rig.outsider().h2().send(Request::post("/a.B/C", "").header("content-type", "application/grpc"));
    assert_eq!((call.status, call.header("grpc-status")), (200, Some("8")));
}
