mod backends;
mod clients;
mod identities;

use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::UnixTime;

use super::*;

fn authority_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn issuer(params: CertificateParams) -> (CertifiedIssuer<'static, KeyPair>, Authorities) {
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let bundle = Authorities::from_pem(issuer.pem().as_bytes()).unwrap();
    (issuer, bundle)
}

/// Makes the certificate expire at the start of `year`.
fn until(year: i32, mut params: CertificateParams) -> CertificateParams {
    params.not_after = date_time_ymd(year, 1, 1);
    params
}

fn middle_of(year: i32) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(date_time_ymd(year, 7, 1).unix_timestamp().try_into().unwrap()))
}
