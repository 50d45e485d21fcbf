//! HTTPRoute, ExtendedHTTPRoute and GRPCRoute.

use derive_more::Display;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{LanesSpec, ParentRefSpec, Scalar, SessionPersistenceSpec};
use crate::config::resources::filter::FilterSpec;
use crate::routing::Resend;

/// Routes HTTP requests as an HTTPRoute does, with more ways to match, a query filter and delegation.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpRouteSpec {
    /// The Services and Gateways whose traffic this route takes, and the routes that may delegate to it.
    pub parent_refs: Vec<ParentRefSpec>,
    /// The hosts that the route serves on a Gateway, each exact or starting with `*.`. Ignored under other parents.
    pub hostnames: Vec<String>,
    /// What to do with which requests. The most specific match wins, whatever its place in the list.
    pub rules: Option<Vec<HttpRuleSpec>>,
    /// Accepted so that an HTTPRoute converts unchanged. Nodeway has no default Gateways.
    #[expect(dead_code, reason = "it is only for the CRD")]
    pub use_default_gateways: Option<DefaultGateways>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub enum DefaultGateways {
    All,
    None,
}

/// Selects requests, changes them and sends them on.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpRuleSpec {
    /// Unique within the route. Policies refer to it, and it keeps the default session name the same through edits.
    pub name: Option<String>,
    /// A higher priority wins over any more specific match of the same namespace and hostname. 0 by default; may be
    /// negative.
    pub priority: Option<i32>,
    /// Any one of these selects the rule. With none, every request does.
    pub matches: Vec<HttpMatchSpec>,
    /// Applied in order.
    pub filters: Vec<FilterSpec>,
    /// Where requests go, shared by weight.
    pub backend_refs: Vec<BackendRefSpec>,
    /// Sends a request that names a lane to the Service labelled `nodeway.dev/lane: LANE` and `nodeway.dev/lane-of:
    /// BACKEND`, if that has the backend's port and a ready pod.
    pub lanes: Option<LanesSpec>,
    /// How long a request may take.
    pub timeouts: Option<TimeoutsSpec>,
    /// When to send a request again.
    pub retry: Option<RetrySpec>,
    /// Keeps each user on one pod.
    pub session_persistence: Option<SessionPersistenceSpec>,
}

/// Conditions that must all hold.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpMatchSpec {
    /// Any path by default.
    pub path: Option<PathMatchSpec>,
    /// Any method by default.
    pub method: Option<MethodSpec>,
    /// Conditions on headers, whose names are not case-sensitive.
    pub headers: Vec<ConditionSpec>,
    /// Conditions on query parameters, which are compared decoded.
    pub query_params: Vec<ConditionSpec>,
    /// Conditions on cookies.
    pub cookies: Vec<ConditionSpec>,
    /// Conditions on members of the W3C `baggage` header, whose values are compared decoded.
    pub baggage: Vec<ConditionSpec>,
    /// The caller's address must be in one of these ranges.
    #[serde(rename = "sourceCIDRs")]
    pub source_cidrs: Vec<String>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct PathMatchSpec {
    /// `PathPrefix` by default, which matches whole segments.
    pub r#type: Option<PathMatchType>,
    /// `/` by default.
    pub value: Option<String>,
    /// Matches the path as NGINX does: with its escapes decoded, `%2F` too, and with `//` merged.
    pub decoded: Option<bool>,
    /// For a path made from a gRPC method match, the lengths of its service and method, which rank it.
    #[serde(skip)]
    pub grpc: Option<(usize, usize)>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
pub enum PathMatchType {
    #[default]
    PathPrefix,
    Exact,
    RegularExpression,
}

#[derive(Clone, Copy, Debug, Display, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
#[display(rename_all = "UPPERCASE")]
pub enum MethodSpec {
    Get,
    Head,
    Post,
    Put,
    Delete,
    Connect,
    Options,
    Trace,
    Patch,
}

/// A test of one header, query parameter, cookie or baggage member.
#[derive(Debug, Deserialize, JsonSchema)]
pub struct ConditionSpec {
    /// An entry whose name is empty is ignored.
    pub name: String,
    /// `Exact` by default. A regular expression must match the whole value.
    pub r#type: Option<ConditionType>,
    /// What to compare with, for every type but `List` and `Present`.
    pub value: Option<Scalar>,
    /// The values that a `List` accepts.
    #[schemars(length(max = 1024))]
    pub values: Vec<Scalar>,
    /// Negates the test, which then also holds when the name is absent.
    pub invert: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum ConditionType {
    #[default]
    Exact,
    RegularExpression,
    List,
    Prefix,
    Suffix,
    Contains,
    Present,
    GreaterThan,
    LessThan,
}

/// A Service, an XBackend, or a route to delegate to.
#[derive(Debug, Deserialize, JsonSchema)]
pub struct BackendRefSpec {
    /// Empty by default, which is right for a Service.
    pub group: Option<String>,
    /// `Service` by default.
    pub kind: Option<String>,
    /// The route's own namespace by default. Under a Gateway, a Service or an XBackend in another needs a
    /// ReferenceGrant.
    pub namespace: Option<String>,
    /// The backend's name.
    pub name: String,
    /// Required for a Service.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// This backend's share of new sessions, against the sum of the rule's weights. 1 by default.
    #[schemars(range(max = 1_000_000))]
    pub weight: Option<u32>,
    /// Leaves the backend out of the split while it is missing or has no ready pod. A rule with no backend left is passed
    /// over, unless one of its filters can refuse a request.
    pub optional: Option<bool>,
    /// Applied after the rule's, to the requests that go to this backend.
    pub filters: Vec<FilterSpec>,
}

/// Durations such as `500ms` or `1m30s`. `0s` is no limit.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TimeoutsSpec {
    /// For the whole request, with its retries.
    pub request: Option<String>,
    /// For each try.
    pub backend_request: Option<String>,
    /// For each pause in which neither side sends a byte, also on an upgraded connection.
    pub idle: Option<String>,
    /// For each try's wait for the response head. The time that the client takes to send its body does not count.
    pub response_head: Option<String>,
    /// As `request`, but counted from the end of the request's body, so that it cuts no upload.
    pub response: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct RetrySpec {
    /// The response statuses to retry.
    #[schemars(inner(range(min = 400, max = 599)))]
    pub codes: Vec<u16>,
    /// The gRPC statuses to retry, such as 14 for UNAVAILABLE, if a call fails before it has sent any response.
    #[serde(rename = "grpcCodes")]
    #[schemars(length(max = 16), inner(range(min = 1, max = 16)))]
    pub grpc_codes: Vec<u16>,
    /// The most tries after the first. 1 by default. With 0, every request is sent once.
    pub attempts: Option<u32>,
    /// The least time between tries.
    pub backoff: Option<String>,
    /// Which requests are sent again after a backend may have read them, and has not answered. `Idempotent` by default.
    pub resend: Option<Resend>,
}

/// A GRPCRoute or a TLSRoute, which differ in their rules.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RouteSpec<Rule> {
    pub parent_refs: Vec<ParentRefSpec>,
    pub hostnames: Vec<String>,
    pub rules: Vec<Rule>,
    pub _use_default_gateways: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GrpcRuleSpec {
    pub name: Option<String>,
    pub matches: Vec<GrpcMatchSpec>,
    pub filters: Vec<FilterSpec>,
    pub backend_refs: Vec<BackendRefSpec>,
    pub session_persistence: Option<SessionPersistenceSpec>,
}

#[derive(Deserialize)]
pub struct GrpcMatchSpec {
    pub method: Option<GrpcMethodSpec>,
    pub headers: Vec<ConditionSpec>,
}

#[derive(Deserialize)]
pub struct GrpcMethodSpec {
    pub r#type: Option<GrpcMethodType>,
    pub service: Option<String>,
    pub method: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum GrpcMethodType {
    Exact,
    RegularExpression,
}
