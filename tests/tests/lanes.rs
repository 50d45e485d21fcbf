//! Previews: lanes and optional backends. `examples/previews.yaml` runs on three Services that use OpenTelemetry's SDK
//! for Go.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nodeway_tests::{Process, Request, Rig, Service, eventually, go_peer, route, route_on, slice_of};
use serde_json::json;

const TO_CART: &str = "backendRefs: [{name: cart, port: 80}]";
const IN_LANE: &str = "Cookie: lane=pr-42";

fn preview(rig: &Rig, name: &str, lane: &str, backends: usize) -> Service {
    let service = rig.service(name, backends);
    service.patch(json!({"metadata": {"labels": {"nodeway.dev/lane": lane, "nodeway.dev/lane-of": "cart"}}}));
    service
}

fn with_lanes(lanes: &str) -> String {
    route(&format!("- {{{TO_CART}, lanes: {{{lanes}}}}}"))
}

/// Sets its flag when it is dropped, so that a failed assertion also ends the thread that watches the flag.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn labels_alone_make_a_preview_of_the_middle_service_and_no_request_fails_when_it_goes() {
    const BASELINE: &str = "front cart stock ";
    const PREVIEW: &str = "front cart-pr-42 stock ";
    let rig = Rig::new();
    let (mut baseline, service) = {
        let (baseline, service) = include_str!("../../examples/previews.yaml").rsplit_once("---\n").unwrap();
        (baseline.to_owned(), format!("---\n{service}"))
    };
    let mut servers = Vec::new();
    let mut start = |name: &str, next: Option<&str>| {
        let pod = rig.pod();
        servers.push(Process(pod.command(go_peer("traced")).arg(name).args(next).spawn().unwrap()));
        eventually("it listens", || std::net::TcpStream::connect((pod.ip, 8080)).is_ok());
        slice_of(name, [pod.ip])
    };
    baseline += &start("front", Some("http://10.96.2.2/"));
    baseline += &start("cart", Some("http://10.96.2.3/"));
    baseline += &start("stock", None);
    let deployed = [&*baseline, &service, &start("cart-pr-42", Some("http://10.96.2.3/"))].concat();
    let scaled_to_zero = [&*baseline, &service, &slice_of("cart-pr-42", [])].concat();
    rig.start(&baseline);

    let client = rig.outsider().port(8080);
    let way = |headers: &[&str]| client.get_with("/", headers).text();
    let done = AtomicBool::new(false);
    let ways = std::thread::scope(|threads| {
        let load = threads.spawn(|| {
            let mut ways = BTreeSet::new();
            while !done.load(Relaxed) {
                ways.insert(way(&[IN_LANE]));
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            ways
        });
        let stop = SetOnDrop(&done);
        for (config, wanted) in [(&deployed, PREVIEW), (&scaled_to_zero, BASELINE), (&deployed, PREVIEW)] {
            rig.apply(config);
            assert_eq!(way(&[IN_LANE]), wanted);
            assert_eq!(way(&[IN_LANE, "baggage: user=7;ttl=3", "baggage: lane=red"]), wanted);
            for others in [&[][..], &["Cookie: lane=pr-7"], &["Cookie: lane=x,lane=pr-42"]] {
                assert_eq!(way(others), BASELINE, "{others:?}");
            }
        }
        rig.apply(&baseline);
        assert_eq!(way(&[IN_LANE]), BASELINE);
        drop(stop);
        load.join().unwrap()
    });
    assert!(ways.iter().all(|way| way == BASELINE || way == PREVIEW), "{ways:?}");
}

#[test]
fn the_first_source_that_is_present_names_the_lane_and_goes_into_baggage() {
    let rig = Rig::new();
    let (_services, clients) = ([rig.service("cart", 1), preview(&rig, "cart-42", "pr-42", 1)], rig.both());
    let from = "from: [{queryParam: env}, {header: x-env}, {baggage: env}]";
    rig.start(&with_lanes(from));
    for client in &clients {
        for (target, headers, service, baggage) in [
            ("/?env=pr%2D42", &["x-env: other"][..], "cart-42", Some("env=pr-42")),
            ("/?env=", &["x-env: pr-42", "baggage: a=1, env=old"], "cart-42", Some("a=1,env=pr-42")),
            ("/?env=other", &["x-env: pr-42"], "cart", Some("env=other")),
            ("/", &["baggage: env=pr-42;p"], "cart-42", Some("env=pr-42;p")),
            ("/", &["x-env: cart-42,admin=1"], "cart", Some("env=cart-42%2Cadmin%3D1")),
            ("/", &[], "cart", None),
        ] {
            let echo = client.get_with(target, headers).echo();
            assert_eq!((&*echo.service, echo.header("baggage")), (service, baggage), "{client} {target} {headers:?}");
        }
    }
    rig.apply(&with_lanes(&format!("{from}, propagate: false")));
    let echo = clients[0].get("/?env=pr-42").echo();
    assert_eq!((&*echo.service, echo.header("baggage")), ("cart-42", None));
}

#[test]
fn a_preview_that_stops_listening_before_the_router_hears_of_it_fails_no_request() {
    let rig = Rig::new();
    let (_cart, lane) = (rig.service("cart", 4), preview(&rig, "cart-42", "pr-42", 1));
    let sticky = "sessionPersistence: {sessionName: sid}";
    let router = rig.start(&route(&format!("- {{{TO_CART}, lanes: {{from: [{{cookie: lane}}]}}, {sticky}}}")));
    let own = rig.outsider().get("/");
    let in_lane = rig.outsider().get_with("/", &[IN_LANE, &own.cookie()]);
    assert_eq!(in_lane.service(), "cart-42");
    lane.backends()[0].stop();
    let headers = [IN_LANE, &in_lane.cookie()];
    for request in [Request::get("/"), Request::post("/", "order")] {
        let reply = rig.outsider().send(request.headers(&headers));
        assert_eq!((reply.pod(), reply.set_cookies()), (own.pod(), vec![]));
        assert_eq!(reply.echo().body, if reply.echo().method == "POST" { "order" } else { "" });
    }
    let answered_by = |name: &str| router.metric("nodeway_requests_total", &[&format!("default/{name}:80"), "2xx"]);
    eventually("each is counted where it was answered", || [answered_by("cart"), answered_by("cart-42")] == [3.0, 1.0]);
}

#[test]
fn a_rule_with_no_backend_left_is_passed_over_unless_it_can_refuse() {
    let rig = Rig::new();
    let (_cart, beta, clients) = (rig.service("cart", 1), rig.service("beta", 0), rig.both());
    let optional = "backendRefs: [{name: beta, port: 80, optional: true}, {name: gone, port: 80, optional: true}]";
    let limit = "filters: [{type: RequestBodyLimit, requestBodyLimit: {maxBytes: 9}}]";
    let child = "{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}";
    let rules = format!(
        "- {{matches: [{{path: {{value: /open}}}}], {optional}}}\n\
         - {{matches: [{{path: {{value: /guarded}}}}], {optional}, {limit}}}\n\
         - {{matches: [{{path: {{value: /child}}}}], backendRefs: [{child}]}}\n\
         - {{{TO_CART}}}"
    );
    let parent = "[{group: nodeway.dev, kind: ExtendedHTTPRoute, name: web}]";
    rig.start(&(route(&rules) + &route_on("child", parent, &format!("- {{{optional}}}\n- {{{TO_CART}}}"))));
    let check = |wanted: [&str; 3]| {
        for client in clients.iter().cycle().take(10) {
            assert_eq!(["/open", "/guarded", "/child"].map(|path| client.get(path).service().to_owned()), wanted);
        }
    };
    check(["cart", "", "cart"]);
    beta.add_backend();
    rig.sync();
    check(["beta"; 3]);
}
