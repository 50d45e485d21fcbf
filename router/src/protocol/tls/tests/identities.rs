//! Reading a Secret's pair, and choosing among a listener's certificates.

use super::*;

fn params(host: &str) -> CertificateParams {
    CertificateParams::new([host.to_owned()]).unwrap()
}

fn self_signed(params: CertificateParams) -> Identity {
    let key = KeyPair::generate().unwrap();
    Identity::from_pem(params.self_signed(&key).unwrap().pem().as_bytes(), key.serialize_pem().as_bytes()).unwrap()
}

fn chosen(all: &[Identity], host: &str, year: i32) -> usize {
    let schemes = provider().signature_verification_algorithms.supported_schemes();
    let chosen = choose_certificate(all, host, &schemes, middle_of(year)).unwrap();
    all.iter().position(|identity| identity == chosen).unwrap()
}

#[test]
fn a_valid_certificate_beats_an_expired_one_and_then_the_longest_match_wins() {
    let mut future = until(2060, params("pay.shop.test"));
    future.not_before = date_time_ymd(2050, 1, 1);
    let all = [
        until(2020, params("other.test")),
        params("*.test"),
        until(2045, params("*.shop.test")),
        future,
        until(2035, params("PAY.shop.test")),
        until(2040, params("pay.shop.test")),
    ]
    .map(self_signed);
    for (host, year, expected, why) in [
        ("pay.shop.test", 2030, 4, "an exact name beats a wildcard, and the first of equals wins"),
        ("pay.shop.test", 2036, 5, "the first has expired meanwhile"),
        ("pay.shop.test", 2041, 2, "a valid wildcard beats an exact name that has expired or is not valid yet"),
        ("pay.shop.test", 2051, 3, "it has become valid"),
        ("www.shop.test", 2030, 2, "a wildcard stands for one label"),
        ("www.shop.test", 2046, 2, "an expired one for the host beats a valid one for another"),
        ("", 2030, 1, "without SNI the first valid one wins"),
    ] {
        assert_eq!(chosen(&all, host, year), expected, "{why}");
    }
}

#[test]
fn a_chain_with_an_expired_issuer_ranks_between_valid_and_expired() {
    let (ca, _) = issuer(until(2035, authority_params("ca")));
    let key = KeyPair::generate().unwrap();
    let chain = params("a.test").signed_by(&key, &ca).unwrap().pem() + &ca.pem();
    let chained = Identity::from_pem(chain.as_bytes(), key.serialize_pem().as_bytes()).unwrap();
    let all = [self_signed(until(2020, params("a.test"))), chained, self_signed(until(2040, params("a.test")))];
    assert_eq!([2030, 2036, 2041].map(|year| chosen(&all, "a.test", year)), [1, 2, 1]);
}

#[test]
fn a_common_name_counts_only_where_there_is_no_dns_name() {
    let all = [vec!["other.test".to_owned()], Vec::new()].map(|names| {
        let mut params = CertificateParams::new(names).unwrap();
        params.distinguished_name.push(DnType::CommonName, "a.test");
        self_signed(params)
    });
    assert_eq!(chosen(&all, "a.test", 2030), 1);
}

#[test]
fn a_pair_that_is_refused_gets_advice() {
    let (ca, _) = issuer(authority_params("ca"));
    let own = KeyPair::generate().unwrap();
    let key = own.serialize_pem();
    let other_key = KeyPair::generate().unwrap().serialize_pem();
    let certificate = params("a.test").signed_by(&own, &ca).unwrap().pem();
    let request = params("a.test").serialize_request(&own).unwrap().pem().unwrap();
    let block = |label: &str| format!("-----BEGIN {label}-----\nMAMCAQA=\n-----END {label}-----\n");
    for (chain, key, advice) in [
        (&*certificate, &*other_key, "use the key that the certificate was issued for"),
        (&(ca.pem() + &certificate), &key, "put the certificate of tls.key first"),
        (&key, &certificate, "swap tls.crt and tls.key"),
        (&request, &key, "use the certificate that the authority issued"),
        ("LS0tLS1CRUdJTg==", &key, "encode it in base64 only once"),
        (&certificate[..100], &key, "tls.crt is cut or damaged"),
        (&block("CERTIFICATE"), &key, "export or issue it again"),
        (&certificate, &certificate, "-----BEGIN PRIVATE KEY-----"),
        (&certificate, &key[..100], "tls.key is cut or damaged"),
        (&certificate, &block("ENCRYPTED PRIVATE KEY"), "remove its passphrase"),
        (&certificate, &block("PRIVATE KEY"), "issue the certificate for a key of RSA"),
    ] {
        let error = Identity::from_pem(chain.as_bytes(), key.as_bytes()).unwrap_err();
        assert!(error.contains(advice), "{advice}: {error}");
    }
}
