//! HTTP/1.1 and h2c on either side, and gRPC.

use bytes::Bytes;
use nodeway_tests::{Request, Rig, control, eventually, route};

use super::{Proxied, VIA_H2C};

#[test]
fn a_request_arrives_whole_between_any_two_protocols() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        let request =
            Request::new("PUT", "/a/b?c=d").header("Host", "shop.example:8").header("x-note", "hi").body("text");
        let reply = way.send(request.header(control::STATUS, 201).header(control::RESPOND, "x-back: yes"));
        assert_eq!((reply.status, reply.header("x-back")), (201, Some("yes")), "{way}");
        let echo = reply.echo();
        assert_eq!(echo.version, if way.h2_out { "HTTP/2" } else { "HTTP/1.1" }, "{way}");
        assert_eq!([&echo.method, &echo.target, &echo.host, &echo.body], ["PUT", "/a/b?c=d", "shop.example:8", "text"]);
        assert_eq!(echo.header("x-note"), Some("hi"), "{way}");
    }
}

#[test]
fn a_target_passes_byte_for_byte() {
    let proxied = Proxied::new();
    let targets = [
        "/",
        "/a?",
        "//a//b/",
        "/a%2Fb%2f",
        "/%7Ea%41",
        "/a;v=1/b",
        "/a?b=%zz&&c+d=&=",
        "/a?b=/../c?d",
        "/...",
        "/a%",
        "/a|b[c]?d={e}|^`",
    ];
    for way in proxied.ways() {
        for target in targets {
            assert_eq!(way.send(target).echo().target, target, "{way}");
        }
    }
}

#[test]
fn dot_segments_are_resolved_before_forwarding() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        for (sent, seen) in [("/a/../b?c/../d", "/b?c/../d"), ("/a/%2e%2E/b", "/b"), ("/../a/.", "/a/")] {
            assert_eq!(way.send(sent).echo().target, seen, "{way}");
        }
    }
}

#[test]
fn any_method_passes() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        for method in ["DELETE", "OPTIONS", "PATCH", "PROPFIND", "lower"] {
            assert_eq!(way.send(Request::new(method, "/")).echo().method, method, "{way}");
        }
    }
}

#[test]
fn a_body_of_unknown_length_passes_whatever_the_method() {
    let proxied = Proxied::new();
    for method in ["POST", "GET", "DELETE"] {
        for way in proxied.ways() {
            let echo = way.send(Request::new(method, "/").body("query").trailer("x-sum", "1")).echo();
            assert_eq!(echo.body, "query", "{method}, {way}");
        }
    }
}

#[test]
fn a_request_without_a_body_gains_none() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        let echo = way.send("/").echo();
        assert_eq!((echo.header("content-length"), echo.header("transfer-encoding")), (None, None), "{way}");
    }
}

#[test]
fn head_keeps_the_length_and_has_no_body() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        let reply = way.send(Request::new("HEAD", "/").header(control::BODY_BYTES, 1234));
        assert_eq!((reply.status, reply.header("content-length"), reply.body.len()), (200, Some("1234"), 0), "{way}");
    }
}

#[test]
fn a_backends_own_errors_pass_as_they_are() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        for status in [204, 304, 404, 500, 503, 599] {
            let before = proxied.backend().requests();
            let reply = way.send(Request::get("/").header(control::STATUS, status));
            assert_eq!((reply.status, reply.service(), reply.header(super::ERROR)), (status, "app", None), "{way}");
            assert_eq!(proxied.backend().requests(), before + 1, "{status}, {way}");
        }
    }
}

#[test]
fn trailers_pass_in_both_directions() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        let request = Request::post("/", "text").trailer("x-sum", "7").header("TE", "trailers");
        // HTTP/1.1 may drop trailers that were not announced.
        let request = if way.h2_in { request.header("Trailer", "x-sum") } else { request };
        let request = if way.h2_out { request.header(control::RESPOND, "trailer: x-done") } else { request };
        let reply = way.send(request.header(control::TRAILER, "x-done: yes"));
        assert_eq!(
            (reply.echo().trailers.get("x-sum"), reply.trailers.get("x-done")),
            (Some("7"), Some("yes")),
            "{way}"
        );
    }
}

fn grpc(path: &str) -> Request {
    Request::new("POST", path).headers(&["content-type: application/grpc", "te: trailers", "grpc-timeout: 30S"])
}

#[test]
fn a_grpc_call_keeps_te_and_its_status() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        let call = grpc("/shop.Cart/Add").header(VIA_H2C, 1).body("message");
        let ended = [control::TRAILER, control::TRAILER].iter().zip(["grpc-status: 5", "grpc-message: no%20cart"]);
        let reply = client.h2().send(ended.fold(call, |call, (name, value)| call.header(name, value)));
        assert_eq!(reply.trailers.lines(), ["grpc-status: 5", "grpc-message: no%20cart"]);
        assert_eq!((reply.echo().header("te"), reply.echo().header("grpc-timeout")), (Some("trailers"), Some("30S")));
    }
}

#[test]
fn a_trailers_only_grpc_response_stays_one_frame() {
    let proxied = Proxied::new();
    let connection = proxied.pod.h2();
    let call = grpc("/shop.Cart/Add").header(VIA_H2C, 1).body("message").header(control::BODY_BYTES, 0);
    let response =
        connection.wait(connection.start(call.header(control::RESPOND, "grpc-status: 12")).unwrap()).unwrap();
    assert_eq!(response.headers()["grpc-status"], "12");
    assert!(response.body().is_end_stream(), "a gRPC client takes a status in the head only if that ends the stream");
}

#[test]
fn a_grpc_stream_flows_both_ways_at_once() {
    let proxied = Proxied::new();
    for client in &proxied.clients {
        let connection = client.h2();
        let call = grpc("/shop.Chat/Talk").header(VIA_H2C, 1).header(control::REFLECT, 1);
        let (response, mut out) = connection.open(call.header(control::TRAILER, "grpc-status: 0")).unwrap();
        let mut back = connection.wait(response).unwrap().into_body();
        for message in ["one", "two", "three"] {
            out.send_data(message.into(), false).unwrap();
            assert_eq!(connection.wait(back.data()).unwrap().unwrap(), message);
        }
        out.send_data(Bytes::new(), true).unwrap();
        while connection.wait(back.data()).is_some_and(|data| data.unwrap().is_empty()) {}
        assert_eq!(connection.wait(back.trailers()).unwrap().unwrap()["grpc-status"], "0");
    }
}

#[test]
fn a_grpc_route_picks_by_method_and_speaks_h2c_on_any_port() {
    let rig = Rig::new();
    rig.service("cart", 1);
    rig.service("rest", 1);
    let pod = rig.pod();
    rig.start(
        "apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: shop}
spec:
  parentRefs: [{group: '', kind: Service, name: web, port: 80}, {name: edge}]
  rules:
  - backendRefs: [{name: rest, port: 80}]
  - backendRefs: [{name: cart, port: 80}]
    matches: [{method: {service: shop.Cart, method: Add}}]",
    );
    for connection in [pod.h2(), rig.outsider().h2()] {
        for (path, service) in [("/shop.Cart/Add", "cart"), ("/shop.Cart/List", "rest")] {
            let echo = connection.send(grpc(path).body("message")).echo();
            assert_eq!([&echo.service, &echo.version], [service, "HTTP/2"]);
        }
    }
}

#[test]
fn streams_of_one_connection_are_routed_apart_and_do_not_wait_for_each_other() {
    let rig = Rig::new();
    let slow = rig.service("slow", 0).add_scripted(super::never_answer);
    rig.service("quick", 1);
    let pod = rig.pod();
    rig.start(&route(
        "
        - backendRefs: [{name: quick, port: 80}]
        - backendRefs: [{name: slow, port: 80}]
          matches: [{path: {value: /slow}}]",
    ));
    let connection = pod.h2();
    let _waiting = connection.start("/slow").unwrap();
    let quick: Vec<_> = (0..50).map(|n| connection.start(format!("/{n}").as_str()).unwrap()).collect();
    for (n, response) in quick.into_iter().enumerate() {
        assert_eq!(connection.finish(response).unwrap().echo().target, format!("/{n}"));
    }
    eventually("the slow request is under way", || slow.open_connections() == 1);
}
