//! A request has one reading, and goes only where its route leads.

use std::io::Write;

use nodeway_tests::{Request, Rig, route_on, route_to};

use super::{Proxied, settled};

/// What a backend would take for a second request, if it read the first one's length otherwise.
const HIDDEN: &str = "GET /hidden HTTP/1.1\r\nHost: web\r\n\r\n";

#[test]
fn a_malformed_head_is_refused_and_reaches_no_backend() {
    let proxied = Proxied::new();
    let heads = [
        "Host: web\r\nContent-Length: 0\r\nContent-Length: 35",
        "Host: web\r\nContent-Length: 0, 35",
        "Host: web\r\nContent-Length: +35",
        "Host: web\r\nContent-Length: -1",
        "Host: web\r\nContent-Length: 0x23",
        "Host: web\r\nContent-Length: 99999999999999999999999",
        "Host: web\r\nContent-Length : 35",
        "Host: web\r\nTransfer-Encoding: chunked, identity",
        "Host: web\r\nTransfer-Encoding: xchunked",
        "Host: web\r\nTransfer-Encoding : chunked",
        "Host: web\r\nTransfer-Encoding:\r\n chunked",
        "Host: web\r\nX-Note: a\rContent-Length: 35",
        "Host: web\r\nX-Note: a\0b",
        "Host: web\r\nHost: other",
        "Host: web\r\nhost: web",
        "Host: web other",
        "Host: user@web",
        "Host: web/path",
        "Accept: no-host",
    ];
    for client in &proxied.clients {
        for fields in heads {
            let mut connection = client.connect();
            let reply = connection.raw(format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n")).unwrap();
            assert!(matches!(reply.status, 400 | 501), "{client}: {fields:?} got {reply:?}");
        }
    }
    assert_eq!(proxied.backend().requests(), 0);
}

#[test]
fn a_length_beside_chunks_never_reaches_a_backend_and_ends_the_connection() {
    let proxied = Proxied::new();
    let length = format!("Content-Length: {}", "0\r\n\r\n".len() + HIDDEN.len());
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        for fields in [[&length, "Transfer-Encoding: chunked"], ["Transfer-Encoding: chunked", &length]] {
            let mut connection = way.client.connect();
            connection.write_request(&way.mark(Request::new("POST", "/").headers(&fields))).unwrap();
            let reply = connection.raw(format!("0\r\n\r\n{HIDDEN}")).unwrap();
            // RFC 9112 allows a refusal, or going by the chunks alone; either way the connection must close.
            assert!(matches!(reply.status, 200 | 400), "{way}: {reply:?}");
            assert!(connection.read_reply().is_err(), "{way}: {fields:?}");
        }
    }
    for echo in proxied.backend().seen() {
        let lengths = (echo.header("content-length"), echo.header("transfer-encoding"));
        assert!(echo.target == "/" && matches!(lengths, (None, _) | (Some("0"), None)), "{echo:?}");
    }
}

#[test]
fn a_coding_that_the_proxy_does_not_undo_is_refused_or_passed_on_by_name() {
    let proxied = Proxied::new();
    for way in proxied.ways().iter().filter(|way| !way.h2_in) {
        for codings in ["gzip, chunked", "chunked, chunked"] {
            let mut connection = way.client.connect();
            connection
                .write_request(&way.mark(Request::new("POST", "/").header("Transfer-Encoding", codings)))
                .unwrap();
            let reply = connection.raw("4\r\ntext\r\n0\r\n\r\n").unwrap();
            let refused = matches!(reply.status, 400 | 501);
            assert!(refused || reply.echo().header("transfer-encoding") == Some("gzip, chunked"), "{way}: {reply:?}");
        }
    }
}

#[test]
fn broken_chunks_end_the_request_and_the_connection() {
    let proxied = Proxied::new();
    for chunks in
        ["z\r\n", "-1\r\n", "2\r\ntext\r\n0\r\n\r\n", "4\ntext\r\n0\r\n\r\n", "fffffffffffffffff\r\n", "0;a\nb\r\n\r\n"]
    {
        let mut connection = proxied.pod.connect();
        let request = format!("POST / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}{HIDDEN}");
        if let Ok(reply) = connection.raw(request) {
            assert_eq!(reply.status, 400, "{chunks:?}");
        }
        assert!(connection.closes(), "{chunks:?}");
    }
    assert!(proxied.backend().seen().is_empty());
}

#[test]
fn an_http2_body_that_belies_its_length_smuggles_nothing() {
    let proxied = Proxied::new();
    for length in [0, 1, 1000] {
        let outcome =
            proxied.pod.h2().try_send(Request::post("/", format!("x{HIDDEN}")).header("content-length", length));
        assert!(outcome.as_ref().map_or(true, |reply| reply.status == 400), "{length}: {outcome:?}");
    }
    proxied.pod.get("/");
    assert_eq!(settled(|| proxied.backend().seen().len() as u64), 1);
}

#[test]
fn an_ambiguous_response_never_reaches_the_client_as_two_readings() {
    let proxied = Proxied::scripted(|wire| {
        let rest = match wire.read_head()?.word(1) {
            "/lengths" => "Content-Length: 2\r\nContent-Length: 4\r\n\r\ntext",
            _ => "Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n4\r\ntext\r\n0\r\n\r\n",
        };
        wire.write_all(format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{rest}").as_bytes())
    });
    for way in proxied.ways().iter().filter(|way| !way.h2_out) {
        assert_eq!(way.send("/lengths").status, 502, "{way}");
        let reply = way.send("/both");
        assert!(
            reply.status == 502 || (reply.text() == "text" && reply.header("content-length") != Some("2")),
            "{reply:?}"
        );
    }
}

#[test]
fn no_host_target_or_connect_leads_away_from_the_dialled_service() {
    let rig = Rig::new();
    rig.service("app", 1);
    let vault = rig.service("vault", 1);
    let pod = rig.pod();
    let parent = "[{group: '', kind: Service, name: vault, port: 80}]";
    rig.start(&(route_to("app") + &route_on("vault", parent, "- backendRefs: [{name: vault, port: 80}]")));

    let vault_pod = format!("{}:8080", vault.backends()[0].ip);
    for name in ["vault:80", "vault.default.svc.cluster.local:80", &vault.port(80).to_string(), &vault_pod] {
        let by_host = Request::get("/").header("Host", name);
        for reply in [pod.send(&by_host), pod.h2().send(&by_host), pod.get(&format!("http://{name}/"))] {
            assert_eq!(reply.service(), "app", "{name}");
        }
        let connect = Request::new("CONNECT", name).header("Host", name);
        for reply in [pod.send(&connect), pod.h2().send(&connect)] {
            assert!(matches!(reply.status, 400 | 405 | 501), "CONNECT {name}: {reply:?}");
        }
    }
    assert_eq!((vault.backends()[0].connections(), vault.bypass.connections()), (0, 0));
}

#[test]
fn an_absolute_target_is_routed_and_forwarded_under_one_name() {
    let rig = Rig::new();
    let for_host = |name: &str| {
        rig.service(name, 1);
        let route = route_on(name, "[{name: edge}]", &format!("- backendRefs: [{{name: {name}, port: 80}}]"));
        format!("{route}  hostnames: [{name}.example]\n")
    };
    rig.start(&(for_host("public") + &for_host("private")));
    for (sent, target) in
        [("http://public.example/a?b", "/a?b"), ("http://public.example", "/"), ("http://public.example?b", "/?b")]
    {
        let echo = rig.outsider().get_with(sent, &["Host: private.example"]).echo();
        assert_eq!([&echo.service, &echo.host, &echo.target], ["public", "public.example", target]);
    }
}
