//! Which header fields cross the proxy, and in what form.

use nodeway_tests::{Request, control};

use super::{Proxied, VIA_H2C};

#[test]
fn http1_names_keep_their_spelling_and_order() {
    let proxied = Proxied::new();
    let lines = ["Host: web", "X-CamelCase: 1", "x-lower: 2", "X-UPPER: 3", "sOAPAction: 4", "X_Under.score: 5"];
    for client in &proxied.clients {
        let request = Request::get("/").headers(&lines).header(control::RESPOND, "ETag-OddCASE: 6");
        let reply = client.send(request);
        assert_eq!(reply.echo().headers.lines()[..lines.len()], lines);
        assert!(reply.headers.lines().contains(&"ETag-OddCASE: 6".to_owned()), "{reply:?}");
    }
}

#[test]
fn a_pods_request_gains_no_header() {
    let proxied = Proxied::new();
    assert_eq!(proxied.pod.get_with("/", &["Accept: */*"]).echo().headers.lines(), ["Host: web", "Accept: */*"]);
}

#[test]
fn repeated_and_empty_fields_pass() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        let request = Request::get("/").headers(&["x-tag: b", "x-empty:", "x-tag: a"]);
        let reply = way.send(request.headers(&["x-respond: set-cookie: b=1", "x-respond: set-cookie: a=2"]));
        let echo = reply.echo();
        assert_eq!((echo.headers.all("x-tag"), echo.header("x-empty")), (vec!["b", "a"], Some("")), "{way}");
        assert_eq!(reply.set_cookies(), ["b=1", "a=2"], "{way}");
    }
}

#[test]
fn a_value_may_hold_bytes_beyond_ascii() {
    let proxied = Proxied::new();
    let reply = proxied.pod.get_with("/", &["X-Name: Zoë", "x-respond: X-Name: 東京"]);
    assert_eq!((reply.echo().header("x-name"), reply.header("x-name")), (Some("Zoë"), Some("東京")));
}

#[test]
fn cookie_fields_are_joined_for_an_http1_backend() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_out) {
        let echo = way.send(Request::get("/").headers(&["cookie: a=1", "cookie: b=2; c=3"])).echo();
        assert_eq!(echo.headers.all("cookie"), ["a=1; b=2; c=3"], "{way}");
    }
}

#[test]
fn hop_by_hop_fields_of_a_request_stop_at_the_proxy() {
    let proxied = Proxied::new();
    let hops = [
        "Connection: keep-alive, X-Hop",
        "connection: x-other-hop",
        "Keep-Alive: timeout=5",
        "Proxy-Connection: keep-alive",
        "TE: gzip",
        "Upgrade: not-asked-for",
        "x-hop: 1",
        "X-Other-Hop: 2",
    ];
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let echo = way.send(Request::get("/").headers(&hops).header("X-End", 3)).echo();
        for (name, _) in hops.iter().filter_map(|line| line.split_once(':')) {
            assert_eq!(echo.header(name), None, "{name}, {way}");
        }
        assert_eq!(echo.header("x-end"), Some("3"), "{way}");
    }
}

#[test]
fn hop_by_hop_fields_of_a_response_stop_at_the_proxy() {
    let proxied = Proxied::new();
    let hops = ["Connection: X-Hop", "Keep-Alive: timeout=5", "Proxy-Connection: keep-alive", "X-Hop: 1"];
    for way in proxied.ways().iter().filter(|way| !way.h2_out) {
        let reply = way.send(hops.iter().fold(Request::get("/"), |request, hop| request.header(control::RESPOND, hop)));
        assert_eq!(reply.service(), "app", "{way}");
        for (name, _) in hops.iter().filter_map(|line| line.split_once(':')) {
            assert_eq!(reply.header(name), None, "{name}, {way}");
        }
    }
}

#[test]
fn connection_cannot_remove_the_host_or_the_framing() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        let reply = way.send(Request::post("/", "text").header("Connection", "host, content-length"));
        if reply.status != 400 {
            assert_eq!([reply.echo().host, reply.echo().body], ["web", "text"], "{way}");
        }
    }
}

#[test]
fn an_h2c_backend_gets_no_second_host() {
    let proxied = Proxied::new();
    let echo = proxied.pod.send(Request::get("/").header("Host", "shop.example").header(VIA_H2C, 1)).echo();
    assert_eq!((echo.host.as_str(), echo.header("host")), ("shop.example", None));
}

#[test]
fn a_gateway_appends_the_callers_address_and_overrides_the_scheme() {
    let proxied = Proxied::new();
    let outsider = proxied.rig.outsider().from([127, 0, 0, 7]);
    let echo = outsider.get_with("/", &["X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https"]).echo();
    assert_eq!(echo.headers.all("x-forwarded-for"), ["192.0.2.1, 127.0.0.7"]);
    assert_eq!(echo.headers.all("x-forwarded-proto"), ["http"]);
    let echo = outsider.get_with("/", &["Connection: x-forwarded-for"]).echo();
    assert_eq!(echo.header("x-forwarded-for"), Some("127.0.0.7"));
}

#[test]
fn spelling_is_each_messages_own_after_any_kind_of_body() {
    let proxied = Proxied::new();
    let mut connection = proxied.pod.connect();
    let counted = Request::post("/", "x-name: in the body\r\n\r\n");
    let chunked = counted.clone().trailer("x-sum", "1");
    let requests = [Request::get("/"), counted, Request::get("/"), chunked, Request::get("/")];
    for (request, name) in requests.into_iter().zip(["X-Name", "x-NAME", "X-nAME", "X-NamE", "x-Name"]) {
        let line = format!("{name}: 1");
        let reply = connection.send(request.headers(&[&line]).header(control::RESPOND, &line));
        assert!(reply.echo().headers.lines().contains(&line) && reply.headers.lines().contains(&line), "{reply:?}");
    }
}
