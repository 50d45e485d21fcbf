//! What an HTTPS listener agrees on with its clients, and how it checks their certificates.

use nodeway_tests::go_peer;

use super::*;

fn checking(rig: &Rig, mode: &str, authority: &str) -> String {
    let validation = format!("{{mode: {mode}, caCertificateRefs: [{{group: '', kind: ConfigMap, name: trusted}}]}}");
    front(rig, &format!("tls: {{frontend: {{default: {{validation: {validation}}}}}}}"), TO_APP)
        + &bundle(rig, authority)
}

/// Whose certificate the backend is told of, or `None` if the request is refused.
fn known_as(rig: &Rig, client: Option<&str>, version: &str) -> Option<&'static str> {
    let own = client.map(|name| format!("--cert {name}.crt --key {name}.key ")).unwrap_or_default();
    let args = format!("{own}--tls-max {version} -H Client-Cert::Zm9yZ2Vk:");
    let echo = curl_https(rig, 8443, &args.split(' ').collect::<Vec<_>>())?;
    let Some(told) = echo.header("client-cert") else { return Some("nobody") };
    let field =
        |name: &str| pem(rig, &format!("{name}.crt")).lines().filter(|it| !it.starts_with('-')).collect::<String>();
    Some(["alice", "stranger"].into_iter().find(|name| told == format!(":{}:", field(name))).unwrap_or("a forger"))
}

#[test]
fn a_client_needs_a_certificate_from_the_current_authority_unless_that_is_optional() {
    let rig = certified();
    rig.service("app", 1);
    rig.start("");
    for (config, expected) in [
        (front(&rig, "", TO_APP), [Some("nobody"); 3]),
        (checking(&rig, "AllowValidOnly", "ca"), [Some("alice"), None, None]),
        (checking(&rig, "AllowValidOnly", "other"), [None, Some("stranger"), None]),
        (checking(&rig, "AllowInsecureFallback", "ca"), [Some("alice"), Some("nobody"), Some("nobody")]),
    ] {
        rig.apply(&config);
        for version in ["1.2", "1.3"] {
            let found = [Some("alice"), Some("stranger"), None].map(|client| known_as(&rig, client, version));
            assert_eq!(found, expected, "TLS {version}");
        }
        assert_eq!(rig.outsider().port(8001).get("/").status, 200, "HTTP has no check");
    }
}

#[test]
fn a_certificate_that_cannot_be_verified_gets_advice_or_with_the_fallback_is_ignored() {
    let rig = certified();
    rig.service("app", 1);
    certify_v1(&rig, "old", "ca");
    let router = rig.start(&checking(&rig, "AllowValidOnly", "ca"));
    assert_eq!(known_as(&rig, Some("old"), "1.3"), None);
    router.wait_for_log("its certificate is X.509 v1, which cannot be verified; issue it again");
    rig.apply(&checking(&rig, "AllowInsecureFallback", "ca"));
    for version in ["1.2", "1.3"] {
        assert_eq!(known_as(&rig, Some("old"), version), Some("nobody"), "TLS {version}");
    }
}

#[test]
fn go_gets_the_post_quantum_key_exchange_and_resumes_on_any_worker() {
    let rig = certified();
    rig.service("app", 1);
    rig.write(&checking(&rig, "AllowValidOnly", "ca"));
    rig.router().flag("--workers", "3").start();
    let args = ["https://shop.test:8443/", "ca.crt", "alice.crt", "alice.key"];
    let lines = run(rig.command(go_peer("tlsclient")).args(args).current_dir(rig.dir()));
    let line = |resumed| format!("200 HTTP/2.0 X25519MLKEM768 resumed: {resumed}\n");
    assert_eq!(lines, line(false) + &line(true).repeat(7));
}

#[test]
fn a_session_is_not_resumed_once_its_authority_is_no_longer_trusted() {
    let rig = certified();
    rig.service("app", 1);
    rig.start(&checking(&rig, "AllowValidOnly", "ca"));
    let handshake = |session: &str| {
        let args = format!("s_client -connect 127.0.0.1:8443 -tls1_2 -cert alice.crt -key alice.key {session} session");
        let output = rig.command("openssl").args(args.split(' ')).current_dir(rig.dir()).output().unwrap();
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).contains("Reused,"))
    };
    assert_eq!([handshake("-sess_out"), handshake("-sess_in")], [Some(false), Some(true)]);
    rig.apply(&checking(&rig, "AllowValidOnly", "other"));
    assert_eq!(handshake("-sess_in"), None);
}
