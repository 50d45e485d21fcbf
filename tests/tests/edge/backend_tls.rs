//! nginx as a backend that speaks only TLS.

use nodeway_tests::{Client, Request, SYSTEM_PYTHON, route, slice_of};

use super::*;

pub const TRUSTED: &str = "hostname: shop.test, caCertificateRefs: [{group: '', kind: ConfigMap, name: trusted}]";
const OWN_CERTIFICATE: &str = "tls: {backend: {clientCertificateRef: {name: alice}}}";

/// The one endpoint of the Service `app`, on the rig's node. It answers with what it knows of the connection.
pub fn nginx(rig: &Rig, listen: &str, verify_client: &str) -> (Process, String) {
    let service = rig.service("app", 1);
    service.patch(json!({"spec": {"ports": [{"name": "http", "port": 80, "targetPort": 8080}]}}));
    let backend = service.backends().remove(0);
    service.remove(&backend);
    backend.stop();
    let config = format!(
        "daemon off; master_process off; user root; pid nginx.pid; error_log stderr; events {{}}
        http {{
            access_log off; client_body_temp_path temp; fastcgi_temp_path temp; proxy_temp_path temp;
            scgi_temp_path temp; uwsgi_temp_path temp; client_max_body_size 0;
            server {{
                listen {}:8080 ssl {listen}; ssl_certificate shop.crt; ssl_certificate_key shop.key;
                ssl_protocols TLSv1.2 TLSv1.3; ssl_client_certificate ca.crt; ssl_verify_client {verify_client};
                location / {{ return 200 '$ssl_server_name $server_protocol client:$ssl_client_s_dn #$connection'; }}
                location /file {{ root .; dav_methods PUT; }}
            }}
        }}",
        backend.ip
    );
    let command = format!("nginx -p {} -e stderr -c server.conf", rig.dir().display());
    let server = serve(rig, &command, &config, &format!("{}:8080", backend.ip));
    (server, slice_of("app", [backend.ip.to_string().parse().unwrap()]))
}

pub fn policy(validation: &str) -> String {
    format!(
        "---\n{{apiVersion: gateway.networking.k8s.io/v1, kind: BackendTLSPolicy, metadata: {{name: app}}, \
         spec: {{targetRefs: [{{group: '', kind: Service, name: app}}], validation: {{{validation}}}}}}}\n"
    )
}

/// nginx's answer without the number of the connection, or the router's error.
fn outcome(client: &Client) -> String {
    let reply = client.get("/");
    match reply.header("nodeway-error") {
        Some(reason) => format!("{} {reason}", reply.status),
        None => reply.text().split(" #").next().unwrap().to_owned(),
    }
}

#[test]
fn pods_and_outsiders_reach_it_over_tls_on_reused_connections_with_large_bodies() {
    let rig = certified();
    let ((_nginx, slice), clients) = (nginx(&rig, "", "off"), rig.both());
    rig.start(&[route(TO_APP), slice, policy(TRUSTED), bundle(&rig, "ca")].concat());
    let body: Vec<_> = (0..3_000_000_u32).map(|nth| (nth % 251) as u8).collect();
    for client in &clients {
        assert_eq!(outcome(client), "shop.test HTTP/1.1 client:");
        let mut connection = client.connect();
        assert_eq!(connection.get("/").text(), connection.get("/").text());
        assert!(connection.send(Request::new("PUT", "/file").body(body.clone())).status < 300);
        assert!(connection.get("/file").body == body);
    }
    assert!(clients[0].h2().get("/").text().starts_with("shop.test HTTP/1.1"), "ALPN says that it lacks HTTP/2");
}

#[test]
fn an_http2_caller_reaches_it_in_http2() {
    let rig = certified();
    let ((_nginx, slice), pod) = (nginx(&rig, "http2", "off"), rig.pod());
    rig.start(&[route(TO_APP), slice, policy(TRUSTED), bundle(&rig, "ca")].concat());
    assert!(pod.h2().get("/").text().starts_with("shop.test HTTP/2"));
    assert_eq!(outcome(&pod), "shop.test HTTP/1.1 client:");
}

#[test]
fn changed_settings_apply_at_once_and_never_to_a_connection_made_under_others() {
    let rig = certified();
    let ((_nginx, slice), clients) = (nginx(&rig, "", "off"), rig.both());
    rig.write("");
    let router = rig.router().env("SSL_CERT_FILE", rig.dir().join("ca.crt")).start();
    let (served, refused) = ("shop.test HTTP/1.1 client:", "502 backend-tls");
    for (validation, authority, expected) in [
        (TRUSTED, "ca", served),
        (TRUSTED, "other", refused),
        (TRUSTED, "ca", served),
        (&TRUSTED.replace("shop", "bank"), "ca", refused),
        ("hostname: shop.test, wellKnownCACertificates: System", "other", served),
        (&TRUSTED.replace("trusted", "absent"), "ca", refused),
    ] {
        rig.apply(&[route(TO_APP), slice.clone(), policy(validation), bundle(&rig, authority)].concat());
        assert_eq!(clients.each_ref().map(outcome), [expected; 2], "{validation} {authority}");
    }
    router.wait_for_log("its certificate is from an unknown authority; add that to caCertificateRefs");
}

#[test]
fn a_gateway_presents_its_own_certificate_and_no_other_caller_does() {
    let rig = certified();
    let ((_nginx, slice), others) = (nginx(&rig, "", "on"), rig.both());
    let config = |secret: String| {
        let own = front(&rig, OWN_CERTIFICATE, TO_APP);
        [own, secret, route(TO_APP), slice.clone(), policy(TRUSTED), bundle(&rig, "ca")].concat()
    };
    rig.start(&config(secret(&rig, "alice")));
    assert_eq!(outcome(&rig.outsider().port(8001)), "shop.test HTTP/1.1 client:CN=alice");
    others.iter().for_each(|client| assert!(client.get("/").text().contains("No required SSL certificate")));
    certify(&rig, "bob", Some("ca"));
    rig.apply(&config(secret(&rig, "bob").replace(r#""name":"bob""#, r#""name":"alice""#)));
    assert_eq!(outcome(&rig.outsider().port(8001)), "shop.test HTTP/1.1 client:CN=bob");
}

#[test]
fn nothing_is_sent_in_the_clear_to_a_backend_that_lacks_tls_or_to_its_mirror() {
    let rig = certified();
    let backend = rig.service("app", 0).add_scripted(|wire| {
        let mut first = [0];
        std::io::Read::read_exact(wire, &mut first)?;
        let status = if first == [0x16] { "400 Bad Request" } else { "200 OK" };
        std::io::Write::write_all(wire, format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n").as_bytes())
    });
    let mirror = "filters: [{type: RequestMirror, requestMirror: {backendRef: {name: app, port: 80}}}]";
    let rule = route(&format!("- {{backendRefs: [{{name: app, port: 80}}], {mirror}}}"));
    rig.start(&[rule.clone(), policy(TRUSTED)].concat());
    assert_eq!((&*outcome(&rig.outsider()), backend.connections()), ("502 backend-tls", 0), "the policy is invalid");
    rig.apply(&[rule, policy(TRUSTED), bundle(&rig, "ca")].concat());
    assert_eq!(outcome(&rig.outsider()), "502 backend-tls");
}

#[test]
fn a_body_without_a_length_is_whole_only_with_close_notify_on_either_side() {
    let rig = certified();
    let service = rig.service("app", 1);
    let backend = service.backends().remove(0);
    backend.stop();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/unsized_tls_server.py");
    let command = format!("{SYSTEM_PYTHON} {script} {} 8080", backend.ip);
    let _server = serve(&rig, &command, "", &format!("{}:8080", backend.ip));
    rig.start(&[front(&rig, "", TO_APP), policy(TRUSTED), bundle(&rig, "ca")].concat());
    for version in ["--http1.0", "--http1.1", "--http2"] {
        let is_whole = |path| {
            let mut curl = rig.command("curl");
            curl.args(["-qsfm30", version, "--cacert", "ca.crt", "--resolve", "shop.test:8443:127.0.0.1"]);
            curl.arg(format!("https://shop.test:8443{path}")).current_dir(rig.dir()).output().unwrap().status.success()
        };
        assert_eq!(["/whole", "/cut"].map(is_whole), [true, false], "{version}");
    }
}

#[test]
fn a_lane_is_reached_with_the_tls_settings_of_its_baseline() {
    let rig = certified();
    let (_nginx, slice) = nginx(&rig, "", "off");
    let in_lane =
        |lane: &str| json!({"metadata": {"labels": {"nodeway.dev/lane": lane, "nodeway.dev/lane-of": "app"}}});
    rig.service("secure", 0).patch(in_lane("secure"));
    let plain = rig.service("plain", 0);
    plain.patch(in_lane("plain"));
    plain.add_scripted(|wire| {
        std::io::Read::read_exact(wire, &mut [0])?;
        std::io::Write::write_all(wire, b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
    });
    let rule = route("- {backendRefs: [{name: app, port: 80}], lanes: {from: [{queryParam: lane}]}}");
    rig.start(&[rule, slice.replace("\"app\"", "\"secure\""), policy(TRUSTED), bundle(&rig, "ca")].concat());
    assert!(rig.outsider().get("/?lane=secure").text().starts_with("shop.test HTTP/1.1"));
    assert_eq!(rig.outsider().get("/?lane=plain").header("nodeway-error"), Some("backend-tls"));
}
