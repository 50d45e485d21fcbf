//! Loads the client certificate of a kubeconfig's user. kube does that only for its own TLS connector, from which the
//! key cannot be passed to another process.

use anyhow::{Context, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use kube::config::AuthInfo;
use secrecy::ExposeSecret;

/// The certificate and key that the kubeconfig holds or names, as PEM.
pub fn stored(user: &AuthInfo) -> anyhow::Result<Option<String>> {
    let certificate = load(user.client_certificate_data.as_deref(), user.client_certificate.as_deref());
    let key = load(user.client_key_data.as_ref().map(ExposeSecret::expose_secret), user.client_key.as_deref());
    match (certificate.context("cannot load the client certificate")?, key.context("cannot load the client key")?) {
        (Some(certificate), Some(key)) => Ok(Some(format!("{certificate}\n{key}\n"))),
        (None, None) => Ok(None),
        _ => bail!("the kubeconfig's user needs both a client certificate and a client key"),
    }
}

fn load(data: Option<&str>, file: Option<&str>) -> anyhow::Result<Option<String>> {
    let bytes = match (data, file) {
        (Some(data), _) => BASE64_STANDARD.decode(data.split_ascii_whitespace().collect::<String>())?,
        (None, Some(file)) => std::fs::read(file).with_context(|| file.to_owned())?,
        (None, None) => return Ok(None),
    };
    Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
}
