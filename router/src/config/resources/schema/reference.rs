//! References from one object to another.

use schemars::JsonSchema;
use serde::Deserialize;

/// A Service, a Gateway, or a route that delegates to this one.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ParentRefSpec {
    /// `gateway.networking.k8s.io` by default. Write `""` for a Service and `nodeway.dev` for an ExtendedHTTPRoute.
    pub group: Option<String>,
    /// `Gateway` by default.
    pub kind: Option<String>,
    /// The route's own namespace by default.
    pub namespace: Option<String>,
    /// The parent's name.
    pub name: String,
    /// The name of one listener, Service port or parent rule.
    pub section_name: Option<String>,
    /// One port of the parent. Without it, a route takes a Service's HTTP ports.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct ObjectRefSpec {
    /// Empty by default, which is right for a Service.
    pub group: Option<String>,
    /// `Service` by default.
    pub kind: Option<String>,
    /// The route's own namespace by default. Under a Gateway, another needs a ReferenceGrant.
    pub namespace: Option<String>,
    /// The backend's name.
    pub name: String,
    /// Required for a Service.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
}

#[derive(Deserialize)]
pub struct NamedRefSpec {
    pub group: Option<String>,
    pub kind: Option<String>,
    pub namespace: Option<String>,
    pub name: String,
}
