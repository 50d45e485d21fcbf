//! Which certificate a listener presents, and what becomes of its hostname when it cannot be served.

use nodeway_tests::nodeway_binary;

use super::*;

#[test]
fn a_server_certificate_in_x509_v1_is_served() {
    let rig = certified();
    rig.service("app", 1);
    certify_v1(&rig, "shop", "ca");
    rig.start(&front(&rig, "", TO_APP));
    for version in ["1.2", "1.3"] {
        assert_eq!(curl_https(&rig, 8443, &["--tls-max", version]).unwrap().service, "app");
    }
}

#[test]
fn check_says_how_to_mend_a_certificate_whose_key_cannot_be_used() {
    let rig = Rig::new();
    for (key, advice) in [
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "ECDSA on P-256"),
        ("rsa:1024", "RSA with 2048 to 8192 bits"),
        ("rsa-pss", "a plain RSA key"),
        ("ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit", "on a named curve"),
    ] {
        let line = format!("req -x509 -nodes -subj /CN=shop -keyout shop.key -out shop.crt -newkey {key}");
        run(Command::new("openssl").args(line.split(' ')).current_dir(rig.dir()));
        let file = rig.dir().join("front.yaml");
        rig.put(&file, front(&rig, "", "- {}"));
        let output = Command::new(nodeway_binary()).arg("check").arg(file).output().unwrap();
        let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!output.status.success() && report.contains(advice), "{key}: {report}");
    }
}

/// The Gateway `front`, whose listeners on `port` are one for any host and `pay`, each with a route to its own Service.
fn shared_port(rig: &Rig, port: u16, for_any_host: &str, pay: &str) -> String {
    let gateway = format!(
        "---\n{{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {{name: front}}, spec: {{\
         gatewayClassName: nodeway, listeners: [{{name: app, port: {port}, {for_any_host}}}, \
         {{name: pay, port: {port}, hostname: alice.test, {pay}}}]}}}}\n"
    );
    let routes = ["app", "pay"].map(|name| {
        let parent = format!("[{{name: front, sectionName: {name}}}]");
        route_on(name, &parent, &format!("- backendRefs: [{{name: {name}, port: 80}}]"))
    });
    gateway + &routes.concat() + &secret(rig, "shop")
}

#[test]
fn a_listener_that_loses_its_secret_keeps_its_hostname_by_sni_and_by_host() {
    let rig = certified();
    rig.service("app", 1);
    rig.service("pay", 1);
    let https = |secret: &str| format!("protocol: HTTPS, tls: {{certificateRefs: [{{name: {secret}}}]}}");
    let config = shared_port(&rig, 8443, &https("shop"), &https("alice"));
    let status = |server_name: &str, host: &str| {
        let mut curl = rig.command("curl");
        curl.args(["-qskm30", "-o", "/dev/null", "-w", "%{http_code}", "--connect-to", "::127.0.0.1:", "-H"]);
        let output = curl.arg(format!("Host: {host}")).arg(format!("https://{server_name}:8443/")).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    let statuses = || {
        [("alice.test", "alice.test"), ("shop.test", "alice.test"), ("shop.test", "shop.test")]
            .map(|(server_name, host)| status(server_name, host))
    };
    rig.start(&(config.clone() + &secret(&rig, "alice")));
    assert_eq!(statuses(), ["200", "421", "200"]);
    rig.apply(&config);
    assert_eq!(statuses(), ["000", "421", "200"]);
}

#[test]
fn a_plain_listener_that_is_not_served_keeps_its_hostname_on_an_open_connection() {
    let rig = certified();
    rig.service("app", 1);
    rig.service("pay", 1);
    rig.start(&shared_port(&rig, 8001, "protocol: HTTP", "protocol: HTTP"));
    let mut connection = rig.outsider().port(8001).host("alice.test").connect();
    assert_eq!(connection.get("/").service(), "pay");
    rig.apply(&shared_port(&rig, 8001, "protocol: HTTP", "protocol: HTTP, filters: {requests: [{}]}"));
    assert_eq!(connection.get("/").status, 404);
    assert_eq!(rig.outsider().port(8001).host("shop.test").get("/").service(), "app");
}
