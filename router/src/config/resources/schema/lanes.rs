//! A rule's `lanes`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::SelectorSpec;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LanesSpec {
    /// Where a request names its lane. The first that is present and not empty counts.
    #[schemars(length(min = 1, max = 8))]
    pub from: Vec<LaneSourceSpec>,
    /// The namespaces in which a lane's Service may be, besides the backend's own. None by default.
    pub namespace_selector: Option<SelectorSpec>,
    /// Writes the lane to the request's baggage, under the first `baggage` name of `from` or else as `lane`. True by
    /// default.
    pub propagate: Option<bool>,
}

/// Set one of the four.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct LaneSourceSpec {
    /// The name of a member of the W3C `baggage` header.
    #[schemars(extend("$ref" = "Token"))]
    pub baggage: Option<String>,
    /// The name of a cookie.
    #[schemars(extend("$ref" = "CookieName"))]
    pub cookie: Option<String>,
    /// The name of a header.
    #[schemars(extend("$ref" = "Token"))]
    pub header: Option<String>,
    /// The name of a query parameter.
    #[schemars(length(min = 1))]
    pub query_param: Option<String>,
}
