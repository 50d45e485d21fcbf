//! The TLS settings of Gateways, XBackends and BackendTLSPolicies.

use serde::Deserialize;

use super::NamedRefSpec;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackendValidationSpec {
    pub ca_certificate_refs: Vec<NamedRefSpec>,
    #[serde(rename = "wellKnownCACertificates")]
    pub well_known: Option<String>,
    pub hostname: Option<String>,
    pub subject_alt_names: Vec<SubjectAltNameSpec>,
}

#[derive(Deserialize)]
pub struct SubjectAltNameSpec {
    pub r#type: SubjectAltNameType,
    pub hostname: Option<String>,
    pub uri: Option<String>,
}

#[derive(Deserialize)]
pub enum SubjectAltNameType {
    Hostname,
    #[serde(rename = "URI")]
    Uri,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct XBackendTls {
    pub mode: XBackendTlsMode,
    pub client_certificate_ref: Option<NamedRefSpec>,
    pub validation: BackendValidationSpec,
}

#[derive(PartialEq, Eq, Deserialize)]
pub enum XBackendTlsMode {
    None,
    ServerOnly,
    ClientAndServer,
}

#[derive(Deserialize)]
pub struct GatewayTlsSpec {
    pub frontend: FrontendTlsSpec,
    pub backend: GatewayBackendTlsSpec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewayBackendTlsSpec {
    pub client_certificate_ref: Option<NamedRefSpec>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FrontendTlsSpec {
    pub default: PortTlsSpec,
    pub per_port: Vec<PerPortSpec>,
}

#[derive(Deserialize)]
pub struct PerPortSpec {
    pub port: u16,
    pub tls: PortTlsSpec,
}

#[derive(Deserialize)]
pub struct PortTlsSpec {
    pub validation: Option<FrontendValidationSpec>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FrontendValidationSpec {
    pub ca_certificate_refs: Vec<NamedRefSpec>,
    pub mode: Option<FrontendValidationMode>,
}

#[derive(PartialEq, Eq, Deserialize)]
pub enum FrontendValidationMode {
    AllowValidOnly,
    AllowInsecureFallback,
}
