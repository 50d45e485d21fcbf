//! The certificates in Secrets and ConfigMaps.

use std::sync::OnceLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::schema::{ConfigMapManifest, SecretManifest};
use super::{At, Head};
use crate::protocol::tls::{Authorities, Identity};

/// Twice the size of the public authorities' bundle. Every node holds each bundle that is in use.
const MAX_BUNDLE_BYTES: usize = 512 * 1024;

/// The name of an entry in a Secret or a ConfigMap, and its PEM.
pub type PemEntry = (&'static str, Vec<u8>);

/// The certificate and key of a Secret. Nothing else in it is kept.
#[derive(derive_more::Debug)]
#[debug("Secret {{ .. }}")]
pub struct Secret {
    /// `tls.crt` and `tls.key`.
    entries: Result<[PemEntry; 2], String>,
    /// Parsed on first use, because most of a cluster's Secrets are for someone else.
    identity: OnceLock<Result<Identity, String>>,
}

/// The `ca.crt` of a ConfigMap. Nothing else in it is kept.
#[derive(Debug)]
pub struct ConfigMap {
    entry: Result<PemEntry, String>,
    /// Parsed on first use.
    authorities: OnceLock<Result<Authorities, String>>,
}

impl Secret {
    pub fn identity(&self) -> Result<Identity, String> {
        let parse = || {
            let [(_, chain), (_, key)] = self.entries.as_ref()?;
            Identity::from_pem(chain, key)
        };
        self.identity.get_or_init(parse).clone()
    }

    /// Empty if either is missing.
    pub fn entries(&self) -> &[PemEntry] {
        self.entries.as_ref().map_or(&[], |entries| entries)
    }
}

impl ConfigMap {
    pub fn authorities(&self) -> Result<Authorities, String> {
        self.authorities.get_or_init(|| Authorities::from_pem(&self.entry.as_ref()?.1)).clone()
    }

    /// Empty if `ca.crt` is missing.
    pub fn entries(&self) -> &[PemEntry] {
        self.entry.as_ref().map_or(&[], std::slice::from_ref)
    }
}

/// `plain` is the entry in the field `plain_field`, which wins over the one in base64.
fn entry(
    name: &'static str,
    plain_field: &str,
    plain: Option<String>,
    encoded: Option<String>,
) -> Result<PemEntry, String> {
    let pem = match (plain, encoded) {
        (Some(plain), _) => plain.into_bytes(),
        (None, encoded) => {
            let encoded: String = encoded.unwrap_or_default().split_ascii_whitespace().collect();
            let advice = |_| format!("{name} is not base64; put plain PEM under {plain_field}");
            BASE64_STANDARD.decode(encoded).map_err(advice)?
        }
    };
    if pem.is_empty() { Err(format!("it has no {name}; add that entry, in PEM")) } else { Ok((name, pem)) }
}

pub(super) fn secret(SecretManifest { data, string_data }: SecretManifest, _: &Head, _: At<'_>) -> Secret {
    let chain = entry("tls.crt", "stringData", string_data.certificate, data.certificate);
    let key = entry("tls.key", "stringData", string_data.key, data.key);
    Secret { entries: chain.and_then(|chain| Ok([chain, key?])), identity: OnceLock::new() }
}

pub(super) fn config_map(manifest: ConfigMapManifest, _: &Head, _: At<'_>) -> ConfigMap {
    let bundle = entry("ca.crt", "data", manifest.data.authorities, manifest.binary_data.authorities);
    let entry = bundle.and_then(|bundle| match bundle.1.len() {
        ..=MAX_BUNDLE_BYTES => Ok(bundle),
        _ => Err(format!(
            "its ca.crt is larger than {} KiB; keep only the authorities that are needed",
            MAX_BUNDLE_BYTES / 1024
        )),
    });
    ConfigMap { entry, authorities: OnceLock::new() }
}
