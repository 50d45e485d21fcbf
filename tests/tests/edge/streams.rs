//! TCPRoute and TLSRoute.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::time::Duration;

use nodeway_tests::{Backend, Service};

use super::backend_tls::{TRUSTED, nginx, policy};
use super::*;

const TCP: &str = "{name: tcp, port: 9000, protocol: TCP}";
const PASSTHROUGH: &str = "{name: through, port: 8443, protocol: TLS, tls: {mode: Passthrough}}";
const TERMINATE: &str =
    "{name: end, port: 8443, protocol: TLS, hostname: alice.test, tls: {certificateRefs: [{name: alice}]}}";
const APP: &str = "{name: app, port: 80}";

fn object(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: gateway.networking.k8s.io/v1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n"
    )
}

fn gateway(listeners: &str, rest: &str) -> String {
    object("Gateway", "front", &format!("gatewayClassName: nodeway, listeners: [{listeners}], {rest}"))
}

fn tcp_route(backends: &str) -> String {
    object("TCPRoute", "sql", &format!("parentRefs: [{{name: front}}], rules: [{{backendRefs: [{backends}]}}]"))
}

fn tls_route(name: &str, backends: &str) -> String {
    let spec =
        format!("parentRefs: [{{name: front}}], hostnames: [{name}.test], rules: [{{backendRefs: [{backends}]}}]");
    object("TLSRoute", name, &spec)
}

/// A pod that speaks first, echoes all that it gets, and has a last word after the client's end.
fn greeter(service: &Service, name: &'static str) -> Backend {
    service.add_scripted(move |wire| {
        let mut stream = wire.stream();
        writeln!(stream, "{name}")?;
        let mut buffer = vec![0; 64 * 1024];
        loop {
            match stream.read(&mut buffer)? {
                0 => return stream.write_all(b"bye").and_then(|()| stream.shutdown(Shutdown::Write)),
                length => stream.write_all(&buffer[..length])?,
            }
        }
    })
}

fn greeting(stream: io::Result<TcpStream>) -> io::Result<String> {
    let mut line = String::new();
    BufReader::new(stream?).read_line(&mut line)?;
    Ok(line.trim_end().to_owned())
}

/// curl's exit code and output.
fn fetch(rig: &Rig, name: &str, args: &[&str]) -> (Option<i32>, String) {
    let mut curl = rig.command("curl");
    curl.args(["-qsm30", "--cacert", "ca.crt", "--resolve", &format!("{name}.test:8443:127.0.0.1")]).args(args);
    let output = curl.arg(format!("https://{name}.test:8443/")).current_dir(rig.dir()).output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
}

#[test]
fn a_tcp_route_carries_both_directions_whole_and_each_ends_by_itself() {
    let rig = Rig::new();
    greeter(&rig.service("app", 0), "hello");
    rig.write(&(gateway(TCP, "") + &tcp_route(APP)));
    let router = rig.router().switch("--access-log").start();
    let sent: Vec<_> = (0..20_000_000_u32).map(|nth| (nth % 251) as u8).collect();
    let stream = rig.outsider().port(9000).dial().unwrap();
    let mut first = [0; 6];
    (&stream).read_exact(&mut first).unwrap();
    assert_eq!(&first, b"hello\n");
    // A stream outlasts its route.
    rig.apply(&gateway(TCP, ""));
    let mut received = Vec::new();
    std::thread::scope(|threads| {
        threads.spawn(|| (&stream).write_all(&sent).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap());
        (&stream).read_to_end(&mut received).unwrap();
    });
    assert!(received.strip_suffix(b"bye") == Some(&sent), "{} bytes came", received.len());
    router.wait_for_log(r#""method":"TCP""#);
    assert!(router.log().contains(r#""bytes_in":20000000,"bytes_out":20000009,"route":"default/sql""#));
    assert_eq!(router.metric("nodeway_streams_total", &["connected"]), 1.0);
    assert_eq!(router.metric("nodeway_stream_bytes_total", &[r#"direction="in""#]), 20_000_000.0);
    assert_eq!(greeting(rig.outsider().port(9000).dial()).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_reset_is_passed_on_as_one_in_each_direction() {
    let rig = Rig::new();
    let reset = |stream: &TcpStream| socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
    let (report, ends) = std::sync::mpsc::channel();
    rig.service("app", 0).add_scripted(move |wire| {
        wire.write_all(b"hello\n")?;
        let read = wire.read(&mut [0]).map_err(|error| error.kind());
        let _ = report.send(read);
        reset(wire.stream())
    });
    rig.start(&(gateway(TCP, "") + &tcp_route(APP)));
    let greeted = || {
        let mut stream = rig.outsider().port(9000).dial().unwrap();
        stream.read_exact(&mut [0; 6]).unwrap();
        stream
    };
    reset(&greeted()).unwrap();
    assert_eq!(ends.recv_timeout(Duration::from_secs(30)), Ok(Err(ErrorKind::ConnectionReset)));
    let mut stream = greeted();
    stream.write_all(b"x").unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn streams_go_by_weight_and_fail_over_to_another_pod() {
    let rig = Rig::new();
    let app = rig.service("app", 0);
    greeter(&app, "dead").refuse();
    greeter(&app, "app");
    for name in ["next", "unused"] {
        greeter(&rig.service(name, 0), name);
    }
    let backends = format!("{APP}, {{name: next, port: 80}}, {{name: unused, port: 80, weight: 0}}");
    rig.start(&(gateway(TCP, "") + &tcp_route(&backends)));
    let seen: BTreeSet<_> = (0..60).map(|_| greeting(rig.outsider().port(9000).dial()).unwrap()).collect();
    assert_eq!(Vec::from_iter(seen), ["app", "next"]);
}

#[test]
fn affinity_goes_by_the_client_that_a_proxy_header_names() {
    let rig = Rig::new();
    let app = rig.service("app", 0);
    for name in ["one", "two", "three"] {
        greeter(&app, name);
    }
    let policy = "---\n{apiVersion: nodeway.dev/v1alpha1, kind: SessionPolicy, metadata: {name: sql}, spec: {targetRefs: \
                  [{group: gateway.networking.k8s.io, kind: TCPRoute, name: sql}], affinity: {by: SourceIP}}}\n";
    let balancer =
        "infrastructure: {annotations: {nodeway.dev/trusted-proxies: 127.0.0.0/8, nodeway.dev/proxy-protocol: 'true'}}";
    rig.start(&(gateway(TCP, balancer) + &tcp_route(APP) + policy));
    let pod_of = |client: u8| {
        let mut stream = rig.outsider().port(9000).dial().unwrap();
        write!(stream, "PROXY TCP4 {} 127.0.0.1 1234 9000\r\n", Ipv4Addr::new(192, 0, 2, client)).unwrap();
        greeting(Ok(stream)).unwrap()
    };
    let pods: Vec<_> = (1..30).map(pod_of).collect();
    assert_eq!((1..30).map(pod_of).collect::<Vec<_>>(), pods);
    assert!(pods.iter().any(|pod| *pod != pods[0]));
}

#[test]
fn sni_chooses_among_passthrough_termination_and_https_on_one_port() {
    let rig = certified();
    certify(&rig, "web", Some("ca"));
    let (_nginx, slice) = nginx(&rig, "", "optional");
    rig.service("plain", 1);
    let https = "{name: https, port: 8443, protocol: HTTPS, hostname: web.test, tls: {certificateRefs: [{name: web}]}}";
    let rest = [
        slice,
        secret(&rig, "alice"),
        secret(&rig, "web"),
        tls_route("shop", APP),
        tls_route("broken", "{name: absent, port: 80}"),
        route_on("web", "[{name: front}]", "- backendRefs: [{name: plain, port: 80}]"),
    ]
    .concat();
    let all = gateway(&format!("{PASSTHROUGH}, {TERMINATE}, {https}"), "") + &rest;
    let router = rig.start(&(all.clone() + &tls_route("alice", "{name: plain, port: 80}")));
    let passed_through = || fetch(&rig, "shop", &["--cert", "alice.crt", "--key", "alice.key"]).1;
    assert!(passed_through().starts_with("shop.test HTTP/1.1 client:CN=alice"));
    let echo = |name| serde_json::from_str::<Echo>(&fetch(&rig, name, &[]).1).unwrap();
    assert_eq!(echo("alice").headers.get("x-forwarded-proto"), None);
    assert_eq!(echo("web").headers.get("x-forwarded-proto"), Some("https"));
    assert_eq!(fetch(&rig, "web", &["-H", "Host: shop.test", "-o", "/dev/null", "-w", "%{http_code}"]).1, "421");
    for name in ["unknown", "broken"] {
        assert_eq!(fetch(&rig, name, &[]), (Some(35), String::new()), "{name}");
    }
    assert_eq!(router.metric("nodeway_streams_total", &["default/broken", "failed"]), 1.0);

    // A BackendTLSPolicy encrypts what was terminated, and leaves alone what is passed through.
    rig.apply(&[all, tls_route("alice", APP), policy(TRUSTED), bundle(&rig, "ca")].concat());
    assert!(fetch(&rig, "alice", &[]).1.starts_with("shop.test HTTP/1.1 client: #"));
    assert!(passed_through().contains("CN=alice"));
}

#[test]
fn a_client_hello_may_come_in_pieces_and_anything_else_is_closed() {
    let rig = Rig::new();
    let app = greeter(&rig.service("app", 0), "hello");
    rig.start(&(gateway(PASSTHROUGH, "") + &tls_route("shop", APP)));
    let mut other = rig.outsider().port(8443).connect();
    other.write_all(b"GET / HTTP/1.1\r\nHost: shop.test\r\n\r\n").unwrap();
    assert!(other.closes());
    assert_eq!(app.connections(), 0);

    let extensions = b"\0\0\0\x0e\0\x0c\0\0\x09SHOP.test\0\x0d\0\x04\0\x02\x04\x03";
    let hello = [&b"\x01\0\0\x45\x03\x03"[..], &[7; 32], b"\0\0\x02\xc0\x2b\x01\0\0\x1a", extensions].concat();
    let records = hello.chunks(20).flat_map(|part| [&[22, 3, 1, 0, part.len() as u8], part].concat());
    let records: Vec<_> = records.collect();
    let mut stream = rig.outsider().port(8443).dial().unwrap();
    stream.set_nodelay(true).unwrap();
    records.chunks(7).try_for_each(|piece| stream.write_all(piece)).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut received = Vec::new();
    stream.read_to_end(&mut received).unwrap();
    assert_eq!(received, [b"hello\n", &*records, b"bye"].concat());
}

#[test]
fn a_listener_that_terminates_checks_clients_certificates() {
    let rig = certified();
    rig.service("app", 1);
    let check =
        "tls: {frontend: {default: {validation: {caCertificateRefs: [{group: '', kind: ConfigMap, name: trusted}]}}}}";
    let front = gateway(&format!("{PASSTHROUGH}, {TERMINATE}"), check);
    rig.start(&[front, secret(&rig, "alice"), bundle(&rig, "ca"), tls_route("alice", APP)].concat());
    assert_eq!(fetch(&rig, "alice", &["--cert", "shop.crt", "--key", "shop.key"]).0, Some(0));
    assert_eq!(fetch(&rig, "alice", &["--cert", "stranger.crt", "--key", "stranger.key"]).1, "");
    assert_eq!(fetch(&rig, "alice", &[]).1, "");
}
