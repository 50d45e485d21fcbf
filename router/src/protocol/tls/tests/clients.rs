//! Handshakes in memory between rustls's client and a port that checks clients, on a clock that the test sets.

use std::io;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rcgen::{CustomExtension, ExtendedKeyUsagePurpose, Issuer};
use rustls::client::{ResolvesClientCert, Resumption, Tls12Resumption};
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::time_provider::TimeProvider;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, Connection, HandshakeKind, ServerConfig, ServerConnection};

use super::*;

#[derive(Debug)]
struct Year(AtomicI32);

impl TimeProvider for Year {
    fn current_time(&self) -> Option<UnixTime> {
        Some(middle_of(self.0.load(Relaxed)))
    }
}

/// A client's certificate, which the test can renew while the client keeps its sessions.
#[derive(Debug)]
struct Renewable(Mutex<Option<Arc<CertifiedKey>>>);

impl ResolvesClientCert for Renewable {
    fn resolve(&self, _: &[&[u8]], _: &[rustls::SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.lock().unwrap().clone()
    }

    fn has_certs(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sessions {
    Tls13Tickets,
    Tls12Tickets,
    Tls12Ids,
}

const EACH_WAY_TO_RESUME: [Sessions; 3] = [Sessions::Tls13Tickets, Sessions::Tls12Tickets, Sessions::Tls12Ids];

#[derive(Debug, PartialEq)]
enum Visit {
    Verified(HandshakeKind),
    Anonymous(HandshakeKind),
    Refused(&'static str),
}

struct Pair {
    year: Arc<Year>,
    validation: Arc<ClientValidation>,
    port: Arc<ServerConfig>,
    certificate: Arc<Renewable>,
    client: Arc<ClientConfig>,
}

impl Pair {
    fn new(trusted: &Authorities, is_optional: bool, sessions: Sessions) -> Self {
        let (server, _) = issuer(CertificateParams::new(["shop.test".to_owned()]).unwrap());
        let identity = Identity::from_pem(server.pem().as_bytes(), server.key().serialize_pem().as_bytes()).unwrap();
        let year = Arc::new(Year(AtomicI32::new(2030)));
        let mut port = ServerConfig::builder_with_details(provider().clone(), year.clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key)));
        port.ticketer = Ticketer::new().unwrap();

        let mut roots = rustls::RootCertStore::empty();
        roots.add(server.der().clone()).unwrap();
        let certificate = Arc::new(Renewable(Mutex::default()));
        let mut client = ClientConfig::builder_with_provider(provider().clone())
            .with_protocol_versions(&[if sessions == Sessions::Tls13Tickets { &TLS13 } else { &TLS12 }])
            .unwrap()
            .with_root_certificates(roots)
            .with_client_cert_resolver(certificate.clone());
        if sessions == Sessions::Tls12Ids {
            client.resumption = Resumption::default().tls12_resumption(Tls12Resumption::SessionIdOnly);
        }
        let validation = Arc::new(ClientValidation::new(vec![trusted.clone()], is_optional));
        Self { year, validation, port: Arc::new(port), certificate, client: Arc::new(client) }
    }

    fn show(&self, certificate: &Arc<CertifiedKey>) {
        *self.certificate.0.lock().unwrap() = Some(certificate.clone());
    }

    fn visit(&self, year: i32) -> Visit {
        self.year.0.store(year, Relaxed);
        let check = ClientHandshake::new(self.validation.clone(), self.port.clone());
        let mut server = Connection::from(ServerConnection::new(check.config().unwrap()).unwrap());
        let name = "shop.test".try_into().unwrap();
        let mut client = Connection::from(ClientConnection::new(self.client.clone(), name).unwrap());
        while client.wants_write() {
            if let Err(error) = transfer(&mut client, &mut server) {
                return Visit::Refused(describe_refusal(&io::Error::other(error)).unwrap());
            }
            transfer(&mut server, &mut client).unwrap();
        }
        let Connection::Server(server) = server else { unreachable!() };
        assert!(!server.is_handshaking());
        let kind = server.handshake_kind().unwrap();
        if check.verified_certificate(&server).is_some() { Visit::Verified(kind) } else { Visit::Anonymous(kind) }
    }
}

fn transfer(from: &mut Connection, to: &mut Connection) -> Result<(), rustls::Error> {
    let mut bytes = Vec::new();
    while from.wants_write() {
        from.write_tls(&mut bytes).unwrap();
    }
    let mut unread = &bytes[..];
    while !unread.is_empty() {
        to.read_tls(&mut unread).unwrap();
        to.process_new_packets()?;
    }
    Ok(())
}

fn alice() -> CertificateParams {
    CertificateParams::new(["alice.test".to_owned()]).unwrap()
}

/// `rest` is the PEM of the rest of the chain.
fn issue(params: CertificateParams, by: &Issuer<'_, KeyPair>, rest: &str) -> Arc<CertifiedKey> {
    let key = KeyPair::generate().unwrap();
    let chain = params.signed_by(&key, by).unwrap().pem() + rest;
    Identity::from_pem(chain.as_bytes(), key.serialize_pem().as_bytes()).unwrap().key
}

#[test]
fn resumption_ends_when_the_certificate_or_its_intermediate_expires_and_a_renewed_one_gets_in() {
    let (ca, trusted) = issuer(authority_params("ca"));
    let intermediate = until(2035, authority_params("intermediate"));
    let intermediate = CertifiedIssuer::signed_by(intermediate, KeyPair::generate().unwrap(), &ca).unwrap();
    let renewed = issue(alice(), &ca, "");
    for certificate in [issue(until(2035, alice()), &ca, ""), issue(alice(), &intermediate, &intermediate.pem())] {
        for sessions in EACH_WAY_TO_RESUME {
            for (is_optional, is_renewed) in [(false, false), (false, true), (true, false), (true, true)] {
                let pair = Pair::new(&trusted, is_optional, sessions);
                pair.show(&certificate);
                assert_eq!(pair.visit(2030), Visit::Verified(HandshakeKind::Full));
                for year in 2031..2035 {
                    assert_eq!(pair.visit(year), Visit::Verified(HandshakeKind::Resumed), "{sessions:?}");
                }
                if is_renewed {
                    pair.show(&renewed);
                }
                let expected = match (is_renewed, is_optional) {
                    (true, _) => Visit::Verified(HandshakeKind::Full),
                    (false, true) => Visit::Anonymous(HandshakeKind::Full),
                    (false, false) => Visit::Refused("its certificate, or an intermediate one, has expired; renew it"),
                };
                assert_eq!(pair.visit(2035), expected, "{sessions:?}");
            }
        }
    }
}

#[test]
fn a_bad_certificate_is_refused_with_advice_or_with_the_fallback_counts_for_nothing() {
    let (ca, trusted) = issuer(authority_params("ca"));
    let (other, _) = issuer(authority_params("other"));
    let mut for_servers = alice();
    for_servers.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    let mut extension = CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 32473, 1], vec![5, 0]);
    extension.set_criticality(true);
    let mut extended = alice();
    extended.custom_extensions.push(extension);
    let mut future = alice();
    future.not_before = date_time_ymd(2050, 1, 1);
    let good = issue(alice(), &ca, "");
    let stranger = issue(alice(), &other, "");
    let without_its_key = Arc::new(CertifiedKey::new(good.cert.clone(), stranger.key.clone()));
    let unreadable = Arc::new(CertifiedKey::new(vec![vec![1, 2, 3].into()], stranger.key.clone()));
    for (certificate, advice) in [
        (stranger, "add that to caCertificateRefs"),
        (issue(until(2020, alice()), &ca, ""), "renew it"),
        (issue(future, &ca, ""), "check its dates"),
        (issue(for_servers, &ca, ""), "clientAuth for a client"),
        (issue(extended, &ca, ""), "unknown critical extension"),
        (issue(authority_params("alice"), &ca, ""), "CA:FALSE"),
        (without_its_key, "signature that is wrong"),
        (unreadable, "malformed"),
    ] {
        for sessions in EACH_WAY_TO_RESUME {
            let strict = Pair::new(&trusted, false, sessions);
            strict.show(&certificate);
            let visit = strict.visit(2030);
            assert!(matches!(visit, Visit::Refused(why) if why.contains(advice)), "{advice}: {visit:?}");

            let lenient = Pair::new(&trusted, true, sessions);
            lenient.show(&certificate);
            for _ in 0..2 {
                assert_eq!(lenient.visit(2030), Visit::Anonymous(HandshakeKind::Full), "{advice}, {sessions:?}");
            }
            lenient.show(&good);
            assert_eq!(lenient.visit(2030), Visit::Verified(HandshakeKind::Full));
        }
    }
}

#[test]
fn with_the_fallback_a_client_that_has_no_certificate_resumes() {
    let (_, trusted) = issuer(authority_params("ca"));
    for sessions in EACH_WAY_TO_RESUME {
        let pair = Pair::new(&trusted, true, sessions);
        assert_eq!(pair.visit(2030), Visit::Anonymous(HandshakeKind::Full));
        assert_eq!(pair.visit(2040), Visit::Anonymous(HandshakeKind::Resumed));
    }
}

#[test]
fn more_authorities_than_a_handshake_can_name_let_their_clients_in() {
    let (ca, _) = issuer(authority_params(&"ca".repeat(30)));
    let trusted = Authorities::from_pem(ca.pem().repeat(1000).as_bytes()).unwrap();
    let pair = Pair::new(&trusted, false, Sessions::Tls13Tickets);
    pair.show(&issue(alice(), &ca, ""));
    assert_eq!(pair.visit(2030), Visit::Verified(HandshakeKind::Full));
}
