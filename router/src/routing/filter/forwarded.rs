//! Sets the headers in which other proxies tell a backend about the client.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::FilterError;
use crate::routing::request::without_port;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum ForwardedStyle {
    IngressNginx,
    Nginx,
    Envoy,
}

/// What the router has found out about a request's sender.
pub(in crate::routing) struct Sender {
    pub address: IpAddr,
    pub https: bool,
    pub port: u16,
    pub is_via_trusted_proxy: bool,
}

impl ForwardedStyle {
    /// `headers` have the router's own forwarded fields, and none that is not trusted.
    pub(in crate::routing) fn apply(self, sender: &Sender, headers: &mut HeaderMap) -> Result<(), FilterError> {
        let address = HeaderValue::try_from(sender.address.to_string()).ok();
        let given_id = headers.get("x-request-id").filter(|id| !id.is_empty()).cloned();
        let given_host = headers.get("x-forwarded-host").cloned();
        let host = headers.get(HOST);
        match self {
            Self::IngressNginx => {
                let scheme = Some(HeaderValue::from_static(if sender.https { "https" } else { "http" }));
                let fields = [
                    ("x-request-id", given_id.or_else(|| format!("{:032x}", fastrand::u128(..)).parse().ok())),
                    ("x-real-ip", address.clone()),
                    ("x-original-forwarded-for", earlier_hops(headers)),
                    ("x-forwarded-for", address),
                    ("x-forwarded-host", given_host.or_else(|| host.cloned())),
                    ("x-forwarded-port", Some(sender.port.into())),
                    ("x-forwarded-scheme", scheme.clone()),
                    ("x-scheme", scheme),
                    // CGI would turn it into HTTP_PROXY.
                    ("proxy", None),
                ];
                replace(headers, fields)
            }
            Self::Nginx => {
                let host = given_host.or_else(|| without_port(host?.to_str().ok()?).parse().ok());
                let port = Some(sender.port.into());
                replace(headers, [("x-real-ip", address), ("x-forwarded-host", host), ("x-forwarded-port", port)])
            }
            Self::Envoy => {
                let id = given_id.filter(|_| sender.is_via_trusted_proxy).or_else(|| random_uuid().parse().ok());
                replace(headers, [("x-request-id", id), ("x-envoy-external-address", address)])
            }
        }
    }
}

/// A field with no value is removed.
fn replace<const N: usize>(
    headers: &mut HeaderMap,
    fields: [(&'static str, Option<HeaderValue>); N],
) -> Result<(), FilterError> {
    for (name, value) in fields {
        match value {
            Some(value) => headers.try_insert(HeaderName::from_static(name), value)?,
            None => headers.remove(name),
        };
    }
    Ok(())
}

/// X-Forwarded-For as it arrived, before the router added its peer.
fn earlier_hops(headers: &HeaderMap) -> Option<HeaderValue> {
    let hops = headers.get("x-forwarded-for")?.as_bytes();
    HeaderValue::from_bytes(&hops[..memchr::memrchr(b',', hops)?]).ok()
}

/// Of version 4.
fn random_uuid() -> String {
    let bits = (fastrand::u128(..) & !(0xf << 76) & !(0x3 << 62)) | (0x4 << 76) | (0x2 << 62);
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
