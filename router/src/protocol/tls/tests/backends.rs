//! Checking a backend's certificate, and telling settings apart.

use std::sync::Arc;

use rcgen::SanType;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, ServerName};

use super::*;

fn settings(hostname: &'static str, names: &[&str], trusted: &[&Authorities]) -> BackendTls {
    let name = |&text: &&str| if text.contains(':') { SubjectName::Uri } else { SubjectName::Hostname }(text.into());
    let trusted = trusted.iter().copied().cloned().collect();
    BackendTls::new(ServerName::try_from(hostname).unwrap(), names.iter().map(name).collect(), trusted, None)
}

fn accepts(settings: &BackendTls, certificate: &CertificateDer) -> bool {
    settings.verify_server_cert(certificate, &[], &settings.server_name, &[], UnixTime::now()).is_ok()
}

#[test]
fn a_backends_certificate_needs_a_trusted_issuer_and_a_wanted_name() {
    let [(ca, ours), (_, other)] = ["ours", "other"].map(|name| issuer(authority_params(name)));
    let mut params = CertificateParams::new(["a.shop.test".to_owned()]).unwrap();
    params.subject_alt_names.push(SanType::URI("spiffe://shop/a".try_into().unwrap()));
    let certificate = params.signed_by(&KeyPair::generate().unwrap(), &ca).unwrap();
    for (hostname, names, trusted, expected) in [
        ("a.shop.test", &[][..], &[&ours][..], true),
        ("a.shop.test", &[], &[&other, &ours], true),
        ("a.shop.test", &[], &[&other], false),
        ("b.shop.test", &[], &[&ours], false),
        ("b.shop.test", &["c.test", "a.shop.test"], &[&ours], true),
        ("b.shop.test", &["*.shop.test"], &[&ours], true),
        ("b.shop.test", &["spiffe://shop/a"], &[&ours], true),
        ("b.shop.test", &["spiffe://shop/a"], &[&other], false),
        ("a.shop.test", &["spiffe://shop/b", "*.a.shop.test"], &[&ours], false),
    ] {
        assert_eq!(accepts(&settings(hostname, names, trusted), certificate.der()), expected, "{hostname} {names:?}");
    }
}

#[test]
fn a_self_signed_authority_may_be_the_backend_itself_until_it_expires() {
    let mut expired = authority_params("a.test");
    expired.not_after = date_time_ymd(2001, 1, 1);
    let [(own, trusted), (twin, _), (old, old_bundle)] =
        [authority_params("a.test"), authority_params("a.test"), expired].map(issuer);
    assert!(accepts(&settings("a.test", &[], &[&trusted]), own.der()));
    assert!(!accepts(&settings("b.test", &[], &[&trusted]), own.der()));
    assert!(!accepts(&settings("a.test", &[], &[&trusted]), twin.der()));
    assert!(!accepts(&settings("a.test", &[], &[&old_bundle]), old.der()));
}

#[test]
fn clients_share_a_key_only_if_all_of_their_settings_are_equal() {
    let [(ca, one), (_, other)] = ["one", "other"].map(|name| issuer(authority_params(name)));
    let identity = Identity::from_pem(ca.pem().as_bytes(), ca.key().serialize_pem().as_bytes()).unwrap();
    let keys = || {
        [
            (settings("a.test", &[], &[&one]), None),
            (settings("b.test", &[], &[&one]), None),
            (settings("a.test", &["a.test"], &[&one]), None),
            (settings("a.test", &[], &[&other]), None),
            (settings("a.test", &[], &[&Authorities::System]), None),
            (settings("a.test", &[], &[&one]), Some(&identity)),
        ]
        .map(|(settings, identity)| TlsClient::new(Arc::new(settings), identity).key())
    };
    assert_eq!(keys(), keys());
    assert_eq!(std::collections::BTreeSet::from(keys()).len(), 6);
}
