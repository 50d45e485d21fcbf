//! The filters of a rule or a backend.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{SameSiteSpec, Scalar};

/// Changes a request or its response. Set the one field that `type` names.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FilterSpec {
    /// Which filter this is.
    pub r#type: FilterType,
    /// Edits the request's headers.
    pub request_header_modifier: Option<HeaderModifierSpec>,
    /// Edits the response's headers.
    pub response_header_modifier: Option<HeaderModifierSpec>,
    /// Edits the query, and leaves the parameters that it does not name as they came.
    pub query_param_modifier: Option<QueryModifierSpec>,
    /// Edits the request's W3C baggage, and leaves the members that it does not name as they came.
    pub baggage_modifier: Option<BaggageModifierSpec>,
    /// Edits the attributes of the cookies that the backend sets.
    pub response_cookie_modifier: Option<CookieModifierSpec>,
    /// Answers 413 to a request whose body is larger.
    pub request_body_limit: Option<BodyLimitSpec>,
    /// Answers with a redirect. The rule must have no backends.
    pub request_redirect: Option<RedirectSpec>,
    /// Changes the host or the path that the backend sees.
    pub url_rewrite: Option<RewriteSpec>,
    /// Sends a copy of the request elsewhere, and ignores the answer.
    pub request_mirror: Option<MirrorSpec>,
    /// Answers CORS preflights, and adds CORS headers to responses.
    pub cors: Option<CorsSpec>,
    #[schemars(skip)]
    pub extension_ref: Option<IgnoredAny>,
    #[schemars(skip)]
    pub external_auth: Option<IgnoredAny>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum FilterType {
    RequestHeaderModifier,
    ResponseHeaderModifier,
    QueryParamModifier,
    BaggageModifier,
    ResponseCookieModifier,
    RequestBodyLimit,
    RequestRedirect,
    URLRewrite,
    RequestMirror,
    #[serde(rename = "CORS")]
    Cors,
    ExtensionRef,
    ExternalAuth,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BodyLimitSpec {
    /// The largest body that passes.
    pub max_bytes: u64,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct HeaderModifierSpec {
    /// Replaces every value of a header, or adds it.
    #[serde(default)]
    pub set: Vec<NameValueSpec>,
    /// Adds a value to those that a header has.
    #[serde(default)]
    pub add: Vec<NameValueSpec>,
    /// The headers to remove.
    #[serde(default)]
    pub remove: Vec<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NameValueSpec {
    /// The header, parameter or member.
    pub name: String,
    /// Literal text.
    pub value: Option<Scalar>,
    /// In place of `value`, a part of the request as it arrived. Not for response headers.
    pub value_from: Option<ValueFromSpec>,
}

/// Set one of the three. If the request lacks it, nothing is added, and `set` removes what the client sent.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ValueFromSpec {
    /// The name of a cookie.
    pub cookie: Option<String>,
    /// The name of a header.
    pub header: Option<String>,
    /// The name of a query parameter.
    pub query_param: Option<String>,
}

/// Each name may have one action.
#[derive(Debug, Deserialize, JsonSchema)]
pub struct BaggageModifierSpec {
    /// Replaces a member, or adds it.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub set: Vec<NameValueSpec>,
    /// The members to remove.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub remove: Vec<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct CookieModifierSpec {
    /// The cookies to edit.
    #[schemars(length(min = 1, max = 16))]
    pub cookies: Vec<CookieEditSpec>,
}

/// An attribute that is left out stays as the backend set it.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CookieEditSpec {
    /// The cookie's name.
    pub name: String,
    /// Replaces Path.
    pub path: Option<String>,
    /// Replaces Domain. Empty text removes it.
    pub domain: Option<String>,
    /// Adds or removes Secure.
    pub secure: Option<bool>,
    /// Adds or removes HttpOnly.
    pub http_only: Option<bool>,
    /// Replaces SameSite. `Unset` removes it.
    pub same_site: Option<SameSiteSpec>,
}

/// Each name may have one action.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct QueryModifierSpec {
    /// Replaces the value of a parameter that is present, and drops its repeats.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub set: Vec<NameValueSpec>,
    /// Appends a parameter, even if it is present.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub add: Vec<NameValueSpec>,
    /// Appends a parameter unless it is present.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub add_if_absent: Vec<NameValueSpec>,
    /// Renames every occurrence of a parameter, in place.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub rename: Vec<RenameSpec>,
    /// Removes every occurrence of these parameters.
    #[serde(default)]
    #[schemars(length(max = 16))]
    pub remove: Vec<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct RenameSpec {
    /// The name in the request.
    pub name: String,
    /// The name that the backend sees.
    pub to: String,
}

/// Whatever is left out comes from the request.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RedirectSpec {
    /// The scheme to redirect to.
    pub scheme: Option<SchemeSpec>,
    /// The host to redirect to.
    pub hostname: Option<String>,
    /// The path to redirect to.
    pub path: Option<PathModifierSpec>,
    /// By default the usual port of `scheme` if that is set, else the port that was dialled.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// 302 by default.
    #[schemars(extend("enum" = [301, 302, 303, 307, 308]))]
    pub status_code: Option<u16>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SchemeSpec {
    Http,
    Https,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct RewriteSpec {
    /// The Host that the backend sees.
    pub hostname: Option<String>,
    /// The path that the backend sees.
    pub path: Option<PathModifierSpec>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PathModifierSpec {
    /// Which of the other fields is set.
    pub r#type: PathModifierType,
    /// Replaces the whole path.
    pub replace_full_path: Option<String>,
    /// Replaces the part of the path that a `PathPrefix` matched.
    pub replace_prefix_match: Option<String>,
    /// Replaces each match of a regular expression. A path with none stays as it is.
    pub replace_regex: Option<RegexRewriteSpec>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct RegexRewriteSpec {
    /// It is searched for in the path as it is forwarded, with its escapes. Use `^` and `$` to match all of it.
    #[schemars(length(min = 1, max = 1024))]
    pub pattern: String,
    /// `$1` or `${name}` stands for a group, and `$$` for a dollar sign.
    #[schemars(length(max = 1024))]
    pub substitution: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[expect(clippy::enum_variant_names, reason = "these are the names in manifests")]
pub enum PathModifierType {
    ReplaceFullPath,
    ReplacePrefixMatch,
    ReplaceRegex,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MirrorSpec {
    /// Where the copies go.
    pub backend_ref: ObjectRefSpec,
    /// The share of requests to copy. All by default.
    #[schemars(range(max = 100))]
    pub percent: Option<u32>,
    /// The share as a fraction, in place of `percent`.
    pub fraction: Option<FractionSpec>,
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

#[derive(Debug, Deserialize, JsonSchema)]
pub struct FractionSpec {
    /// At most the denominator.
    pub numerator: u32,
    /// 100 by default.
    #[schemars(range(min = 1))]
    pub denominator: Option<u32>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CorsSpec {
    /// Origins such as `https://app.example.com` or `https://*.example.com`, or `*` for all.
    #[serde(default)]
    pub allow_origins: Vec<String>,
    /// Methods, or `*` for all.
    #[serde(default)]
    pub allow_methods: Vec<String>,
    /// The request headers that a script may send, or `*` for all.
    #[serde(default)]
    pub allow_headers: Vec<String>,
    /// The response headers that a script may read.
    #[serde(default)]
    pub expose_headers: Vec<String>,
    /// Whether requests may carry cookies and other credentials.
    pub allow_credentials: Option<bool>,
    /// The seconds for which a browser may keep a preflight's answer. 5 by default.
    #[schemars(range(min = 1))]
    pub max_age: Option<u32>,
}
