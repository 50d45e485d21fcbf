//! HTTPS listeners, as curl and openssl see them.

use std::io::Write;
use std::process::{Command, Stdio};

use nodeway_tests::{Echo, Rig, eventually, nodeway_binary, route_on, run};

/// Makes a self-signed certificate for `host` in `NAME.crt`, and returns it as the Secret `name`.
fn secret(rig: &Rig, name: &str, host: &str, key: &[&str]) -> String {
    let mut openssl = Command::new("openssl");
    openssl.args(["req", "-x509", "-nodes", "-days", "2", "-newkey"]).args(key).current_dir(rig.dir());
    openssl.args(["-subj", &format!("/CN={name}"), "-addext", &format!("subjectAltName=DNS:{host}")]);
    run(openssl.args(["-keyout", &format!("{name}.key"), "-out", &format!("{name}.crt")]));
    let [certificate, key] = ["crt", "key"].map(|extension| {
        run(Command::new("openssl")
            .args(["base64", "-A", "-in", &format!("{name}.{extension}")])
            .current_dir(rig.dir()))
    });
    format!(
        "---\napiVersion: v1\nkind: Secret\nmetadata: {{name: {name}}}\ntype: kubernetes.io/tls\n\
         data: {{tls.crt: {}, tls.key: {}}}\n",
        certificate.trim(),
        key.trim(),
    )
}

const ECDSA: [&str; 3] = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"];

const GATEWAY: &str = "---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: secure}
spec:
  gatewayClassName: nodeway
  listeners:
  - {name: shop, port: 8443, protocol: HTTPS, hostname: shop.example.test, tls: {certificateRefs: [{name: shop}]}}
  - {name: rest, port: 8443, protocol: HTTPS, hostname: '*.example.test', tls: {certificateRefs: [{name: rest}]}}
";

/// Two listeners on one port, each with a certificate and a Service of its name.
fn config(rig: &Rig, rest_key: &[&str]) -> String {
    let routes = ["shop", "rest"].map(|name| {
        let rule = format!("- {{backendRefs: [{{name: {name}, port: 80}}], sessionPersistence: {{sessionName: id}}}}");
        route_on(name, &format!("[{{name: secure, sectionName: {name}}}]"), &rule)
    });
    let secrets = [secret(rig, "shop", "shop.example.test", &ECDSA), secret(rig, "rest", "*.example.test", rest_key)];
    [GATEWAY.to_owned(), routes.concat(), secrets.concat()].concat()
}

fn started() -> Rig {
    let rig = Rig::new();
    rig.service("shop", 1);
    rig.service("rest", 1);
    rig.write(&config(&rig, &ECDSA));
    rig.router().flag("--head-timeout", "5s").start();
    rig
}

/// A curl that calls `host`, and trusts only the certificate `trusted`.
fn curl(rig: &Rig, host: &str, trusted: &str) -> Command {
    let mut curl = rig.command("curl");
    curl.args(["-qsSm30", "--cacert", &format!("{trusted}.crt"), "--resolve", &format!("{host}:8443:127.0.0.1")]);
    curl.arg(format!("https://{host}:8443/")).current_dir(rig.dir());
    curl
}

/// What `openssl s_client` prints about a handshake.
fn handshake(rig: &Rig, args: &[&str]) -> String {
    let output = rig.command("openssl").args(["s_client", "-connect", "127.0.0.1:8443"]).args(args).output().unwrap();
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn sni_picks_the_certificate_and_the_listener() {
    let rig = started();
    for (host, name) in [("shop.example.test", "shop"), ("blog.example.test", "rest")] {
        let echo: Echo = serde_json::from_str(&run(&mut curl(&rig, host, name))).unwrap();
        assert_eq!((echo.service.as_str(), echo.host), (name, format!("{host}:8443")));
    }
    assert!(handshake(&rig, &["-servername", "SHOP.example.TEST"]).replace(' ', "").contains("subject=CN=shop"));
}

#[test]
fn a_name_that_no_listener_has_gets_no_certificate() {
    let rig = started();
    for args in [&["-servername", "other.test"][..], &["-noservername"]] {
        assert!(handshake(&rig, args).contains("no peer certificate"), "{args:?}");
    }
}

#[test]
fn alpn_picks_the_protocol() {
    let rig = started();
    for (flag, expected) in [("--http2", "200 2"), ("--http1.1", "200 1.1"), ("--no-alpn", "200 1.1")] {
        let report = [flag, "-o", "/dev/null", "-w", "%{http_code} %{http_version}"];
        assert_eq!(run(curl(&rig, "shop.example.test", "shop").args(report)), expected);
    }
    let offered = handshake(&rig, &["-servername", "shop.example.test", "-alpn", "http/1.1,h2"]);
    assert!(offered.contains("ALPN protocol: h2"), "{offered}");
}

#[test]
fn tls_1_2_and_1_3_work_with_either_kind_of_key() {
    let rig = started();
    rig.apply(&config(&rig, &["rsa:2048"]));
    for host in ["shop.example.test", "blog.example.test"] {
        for (flag, version) in [("-tls1_2", "New, TLSv1.2"), ("-tls1_3", "New, TLSv1.3")] {
            assert!(handshake(&rig, &["-servername", host, flag]).contains(version), "{host} {flag}");
        }
    }
}

#[test]
fn a_request_for_another_listener_than_the_handshakes_is_misdirected() {
    let rig = started();
    for protocol in ["--http2", "--http1.1"] {
        for (host, status) in [("shop.example.test", "421"), ("news.example.test", "200"), ("other.test", "404")] {
            let args = [protocol, "-H", &format!("Host: {host}"), "-o", "/dev/null", "-w", "%{http_code}"];
            assert_eq!(run(curl(&rig, "blog.example.test", "rest").args(args)), status, "{protocol} {host}");
        }
    }
    let mut explain = Command::new(nodeway_binary());
    explain.args(["explain", "-H", "Host: shop.example.test", "https://blog.example.test:8443/", "--config"]);
    assert!(run(explain.arg(rig.config_dir())).contains("answers 421"));
}

#[test]
fn a_backend_learns_that_a_tls_client_has_left_a_quiet_response() {
    let rig = Rig::new();
    let backend = rig.service("shop", 0).add_scripted(|wire| {
        wire.read_head()?;
        wire.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")?;
        super::never_answer(wire)
    });
    rig.start(&config(&rig, &ECDSA));
    let left = curl(&rig, "shop.example.test", "shop").args(["--http1.1", "--max-time", "3"]).output().unwrap();
    assert_eq!((left.status.code(), backend.connections()), (Some(28), 1), "curl times out");
    eventually("the backend learns of it", || backend.open_connections() == 0);
}

#[test]
fn a_session_cookie_is_secure() {
    let rig = started();
    let head = run(curl(&rig, "shop.example.test", "shop").arg("--head")).to_lowercase();
    assert!(head.lines().any(|line| line.starts_with("set-cookie: id=") && line.contains("; secure")), "{head}");
}

#[test]
fn a_large_body_crosses_in_both_directions() {
    let rig = started();
    rig.put(&rig.dir().join("upload"), vec![b'x'; 3_000_000]);
    for protocol in ["--http2", "--http1.1"] {
        let args = [protocol, "--data-binary", "@upload", "-H", "x-body-bytes: 5000000", "-o", "/dev/null"];
        let sizes =
            run(curl(&rig, "shop.example.test", "shop").args(args).args(["-w", "%{size_upload} %{size_download}"]));
        assert_eq!(sizes, "3000000 5000000", "{protocol}");
    }
}

#[test]
fn a_renewed_certificate_applies_without_a_restart() {
    let rig = started();
    let renewed = config(&rig, &ECDSA);
    let mut trusting_the_new = curl(&rig, "shop.example.test", "shop");
    assert!(!trusting_the_new.stderr(Stdio::null()).output().unwrap().status.success());
    rig.apply(&renewed);
    eventually("the new certificate is served", || trusting_the_new.output().unwrap().status.success());
}

#[test]
fn plain_http_and_a_stalled_handshake_are_dropped() {
    let rig = started();
    let client = rig.outsider().port(8443).host("shop.example.test");
    assert!(client.try_send("/").map_or(true, |reply| reply.status == 400));
    let mut stalled = client.connect();
    stalled.write_all(&[0x16, 3, 1, 2, 0]).unwrap();
    run(&mut curl(&rig, "shop.example.test", "shop"));
    assert!(stalled.closes());
}
