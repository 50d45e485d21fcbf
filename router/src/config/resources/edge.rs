//! What a Gateway says of its clients' certificates, and of the load balancers in front of it.

use std::collections::BTreeMap;

use super::schema::{FrontendTlsSpec, FrontendValidationMode, PortTlsSpec};
use super::{At, ObjectKey, Referent, values};
use crate::routing::snapshot::TrustedProxies;

const TRUSTED_PROXIES: &str = "nodeway.dev/trusted-proxies";
const PROXY_PROTOCOL: &str = "nodeway.dev/proxy-protocol";

/// A setting that a port may replace or turn off.
#[derive(Debug, PartialEq)]
pub struct PerPort<T> {
    default: Option<T>,
    ports: BTreeMap<u16, Option<T>>,
}

impl<T> PerPort<T> {
    pub fn get(&self, port: u16) -> Option<&T> {
        self.ports.get(&port).unwrap_or(&self.default).as_ref()
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.default.iter().chain(self.ports.values().flatten())
    }

    pub fn map<U>(&self, convert: impl Fn(&T) -> U) -> PerPort<U> {
        let ports = self.ports.iter().map(|(port, setting)| (*port, setting.as_ref().map(&convert))).collect();
        PerPort { default: self.default.as_ref().map(&convert), ports }
    }
}

#[derive(Debug)]
pub struct ClientCheck {
    pub authorities: Vec<Referent>,
    pub is_optional: bool,
}

pub(super) fn client_checks(spec: FrontendTlsSpec, gateway: &ObjectKey, at: At<'_>) -> PerPort<ClientCheck> {
    let mut ports = BTreeMap::new();
    let list = at.field("perPort");
    for (index, entry) in spec.per_port.into_iter().enumerate() {
        let at = list.item(index);
        let check = client_check(entry.tls, gateway, at.field("tls"));
        if ports.insert(entry.port, check).is_some() {
            at.field("port").error("must be a port that no other entry has");
        }
    }
    PerPort { default: client_check(spec.default, gateway, at.field("default")), ports }
}

fn client_check(spec: PortTlsSpec, gateway: &ObjectKey, at: At<'_>) -> Option<ClientCheck> {
    let spec = spec.validation?;
    if spec.ca_certificate_refs.is_empty() {
        at.field("validation").field("caCertificateRefs").error("is required; name a ConfigMap with a ca.crt");
    }
    Some(ClientCheck {
        authorities: spec.ca_certificate_refs.iter().map(|each| Referent::to_authorities(each, gateway)).collect(),
        is_optional: spec.mode == Some(FrontendValidationMode::AllowInsecureFallback),
    })
}

/// A bad value is an error. To ignore it would give every client the load balancer's address, which an allow-list may
/// well include.
pub(super) fn proxies(annotations: &BTreeMap<String, String>, at: At<'_>) -> TrustedProxies {
    let listed = annotations.get(TRUSTED_PROXIES).map_or("", String::as_str);
    let network = |text| {
        let invalid = || format!("{text:?} is not a CIDR; write a list such as \"10.0.0.0/24, 2001:db8::/48\"");
        values::network(text).ok_or_else(invalid)
    };
    let networks: Result<_, _> = listed.split(',').map(str::trim).filter(|it| !it.is_empty()).map(network).collect();
    let proxy_protocol = match annotations.get(PROXY_PROTOCOL).map(String::as_str) {
        None | Some("false") => Ok(false),
        Some("true") if listed.trim().is_empty() => {
            Err(format!("needs {TRUSTED_PROXIES}, to say who sends the header"))
        }
        Some("true") => Ok(true),
        Some(other) => Err(format!("{other:?} is not \"true\" or \"false\"")),
    };
    TrustedProxies {
        networks: at.field(TRUSTED_PROXIES).accept(networks).unwrap_or_default(),
        proxy_protocol: at.field(PROXY_PROTOCOL).accept(proxy_protocol).unwrap_or_default(),
    }
}
