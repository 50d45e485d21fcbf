//! Which HTTP version a backend gets, and which source address it sees.

use std::io::Write;
use std::net::Ipv4Addr;

use nodeway_tests::{Request, route, run};

use super::Proxied;

/// The port `sql` states no protocol.
const UNSTATED: &str = "- backendRefs: [{name: app, port: 5432}]";

#[test]
fn a_pods_request_keeps_its_version_unless_the_port_states_one() {
    let proxied = Proxied::new();
    let [pod, outsider] = &proxied.clients;
    for (port, from_pod, from_outside) in [
        (5432, ["HTTP/1.0", "HTTP/1.1", "HTTP/2"], ["HTTP/1.1"; 3]),
        (80, ["HTTP/1.0", "HTTP/1.1", "HTTP/1.1"], ["HTTP/1.1"; 3]),
        (81, ["HTTP/2"; 3], ["HTTP/2"; 3]),
    ] {
        proxied.rig.apply(&route(&format!("- backendRefs: [{{name: app, port: {port}}}]")));
        for (client, wanted) in [(pod, from_pod), (outsider, from_outside)] {
            let replies =
                [client.connect().raw("GET / HTTP/1.0\r\n\r\n").unwrap(), client.get("/"), client.h2().get("/")];
            assert_eq!(replies.map(|reply| reply.echo().version), wanted, "{client} to port {port}");
        }
    }
}

#[test]
fn a_backend_that_turns_out_not_to_speak_http2_gets_http1() {
    let proxied = Proxied::scripted(|wire| {
        loop {
            let head = wire.read_head()?;
            if head.word(2) != "HTTP/1.1" {
                return wire.write_all(b"HTTP/1.1 505 HTTP Version Not Supported\r\nContent-Length: 0\r\n\r\n");
            }
            wire.read_body(&head, &mut std::io::sink())?;
            write!(wire, "HTTP/1.1 204 No Content\r\nCookies: {:?}\r\n\r\n", head.fields.all("cookie"))?;
        }
    });
    proxied.rig.apply(&route(UNSTATED));
    let connection = proxied.pod.h2();
    let request = Request::post("/", "text").headers(&["cookie: a=1", "x: y", "cookie: b=2"]);
    (0..3).for_each(|_| assert_eq!(connection.send(&request).header("cookies"), Some(r#"["a=1; b=2"]"#)));
}

#[test]
fn the_backend_sees_the_source_address_that_the_app_bound() {
    let proxied = Proxied::with_flags(&[("--workers", "1")]);
    let pod = &proxied.pod;
    let second = Ipv4Addr::new(10, 244, 0, 77);
    run(pod.command("ip").args(["address", "add", "10.244.0.77/32", "dev", "eth0"]));
    run(proxied.rig.command("ip").args(["route", "add", "10.244.0.77", "via", &pod.ip.to_string()]));
    for request in [Request::get("/"), Request::get("/").header(super::VIA_H2C, 1)] {
        for (client, wanted) in [(pod.from(second), second), (pod.from(pod.ip), pod.ip), (pod.port(80), pod.ip)] {
            assert_eq!(client.send(&request).echo().client, wanted.to_string());
        }
    }
}
