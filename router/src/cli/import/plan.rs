//! The intermediate form for all products: for each host, a list of rules in which the first match wins.

use serde_json::{Map, Value, json};

use super::field::{Field, Manifest};
use super::filters;
use super::json::compact;
use super::selector::{Path, Place, Selector, Test};
use crate::config::resources::{Kind, ObjectKey};
use crate::protocol::hostname_matches;

#[derive(Clone)]
pub struct VirtualHost<'a> {
    /// Empty for any host.
    pub host: String,
    /// Where the host was written.
    pub origin: Field<'a>,
    pub rules: Vec<Rule<'a>>,
    /// Matches the requests that belong to this host only, and must not reach a wildcard host's rules. `None` if the
    /// product lets unmatched requests fall through, as Gateway API does.
    pub exclusive: Option<Selector<'a>>,
    pub parent: Parent,
    /// With one, a host on a port is served over HTTPS alone, and a host on all ports over HTTP too.
    pub certificate: Option<Certificate<'a>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Parent {
    /// The one that `--gateway` names, on one port or on all.
    Gateway(Option<u16>),
    /// A [`SharedGateway`], which is not in the input.
    Shared(ObjectKey),
    /// On one port, or on all.
    Service(ServiceName, Option<u16>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceName {
    pub namespace: String,
    pub name: String,
}

impl Parent {
    pub fn is_gateway(&self) -> bool {
        matches!(self, Self::Gateway(_) | Self::Shared(_))
    }

    /// Whether one request can reach both at a Gateway.
    pub fn shares_listener(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Gateway(one), Self::Gateway(two)) => one.is_none() || two.is_none() || one == two,
            _ => self.is_gateway() && self == other,
        }
    }
}

/// A Gateway that is imported apart from its routes. It keeps its name, by which they attach to all of its listeners.
pub struct SharedGateway<'a> {
    pub manifest: &'a Manifest<'a>,
    pub hosts: Vec<SharedHost<'a>>,
}

/// One host of one of its servers.
pub struct SharedHost<'a> {
    /// The server.
    pub origin: Field<'a>,
    pub port: u16,
    /// Empty for any host.
    pub hostname: String,
    pub certificate: Option<Certificate<'a>>,
    /// The namespace whose routes it takes, which may be [`ANY_NAMESPACE`]. `None` if it takes no routes.
    pub namespace: Option<&'a str>,
    /// It answers every request with a redirect to HTTPS.
    pub redirects: bool,
}

pub const ANY_NAMESPACE: &str = "*";

/// The Secret with which a host is served over HTTPS.
#[derive(Clone)]
pub struct Certificate<'a> {
    /// That of the listener, which may be a wildcard. Empty for any host.
    pub hostname: String,
    pub namespace: String,
    pub secret: String,
    pub origin: Field<'a>,
}

impl<'a> Certificate<'a> {
    /// `None` if `secret` names none.
    pub fn new(hostname: &str, secret: &Field<'a>) -> Option<Self> {
        let (namespace, name) = secret.reference()?;
        let hostname = hostname.to_ascii_lowercase();
        Some(Self { hostname, namespace: namespace.to_owned(), secret: name.to_owned(), origin: secret.clone() })
    }
}

impl<'a> VirtualHost<'a> {
    pub fn new(host: &str, origin: Field<'a>, rules: Vec<Rule<'a>>) -> Self {
        let host = host.to_ascii_lowercase();
        let exclusive = Some(Selector::new(Path::any()));
        Self { host, origin, rules, exclusive, parent: Parent::Gateway(None), certificate: None }
    }

    /// `redirect` is the status with which all of its plain HTTP is sent to HTTPS, if it is.
    pub fn with_tls(mut self, certificate: Option<Certificate<'a>>, redirect: Option<u16>) -> Self {
        for rule in &mut self.rules {
            rule.action.to_https = redirect;
        }
        Self { certificate, ..self }
    }

    /// Makes a wildcard stand for one label, where Gateway API lets it stand for several.
    pub fn with_single_label_wildcard(mut self) -> Self {
        if let Some(suffix) = self.host.strip_prefix('*') {
            let test = Test::Regex(format!(r"(?i)[^.]+{}\.?(:[0-9]+)?", regex::escape(suffix)));
            for selector in self.rules.iter_mut().map(|rule| &mut rule.selector).chain(&mut self.exclusive) {
                selector.require(Place::Header, "host", test.clone());
            }
        }
        self
    }
}

#[derive(Clone)]
pub struct Rule<'a> {
    /// The object that the route is named after, and whose namespace it goes in.
    pub owner: &'a Manifest<'a>,
    pub origin: Field<'a>,
    pub selector: Selector<'a>,
    pub action: Action,
}

impl<'a> Rule<'a> {
    /// A rule of the object that `origin` is in, which answers with a redirect or a direct response.
    pub fn answer(origin: &Field<'a>, path: Path, filter: Value) -> Self {
        let action = Action::answer(Some(filter));
        Self { owner: origin.manifest, origin: origin.clone(), selector: Selector::new(path), action }
    }

    /// Whether all it does is to answer 404 to every path, as the router does where no rule matches.
    pub fn is_not_found(&self) -> bool {
        let Selector { path, methods, checks, sources, .. } = &self.selector;
        let takes_all = *path == Path::any() && methods.is_none() && sources.is_empty();
        takes_all && checks.iter().all(|check| check.name == "host") && self.action.filters == [filters::status(404)]
    }
}

/// Connections that are passed on without reading HTTP.
#[derive(Clone)]
pub struct Stream<'a> {
    /// In the object that the route is named after.
    pub origin: Field<'a>,
    pub port: u16,
    /// The name that TLS clients ask for, which is empty for any. `None` for plain TCP.
    pub server_name: Option<String>,
    /// Without one, TLS is passed through.
    pub certificate: Option<Certificate<'a>>,
    pub backends: Vec<Backend>,
    /// Other objects that it needs, whole.
    pub objects: Vec<Value>,
}

/// With no backend and no filter that answers, the answer is 500.
#[derive(Clone, Default)]
pub struct Action {
    pub filters: Vec<Value>,
    pub backends: Vec<Backend>,
    pub timeouts: Map<String, Value>,
    /// A SessionPolicy's spec, without its targets.
    pub session: Option<Value>,
    pub retry: Option<Value>,
    /// Over plain HTTP it answers with a redirect of this status to HTTPS.
    pub to_https: Option<u16>,
    /// It answers 500 on purpose, and a warning has said why.
    pub is_refused: bool,
    /// Other objects that it needs, whole.
    pub objects: Vec<Value>,
}

impl Action {
    /// `filter` is a redirect or a direct response.
    pub fn answer(filter: Option<Value>) -> Self {
        Self { filters: filter.into_iter().collect(), ..Self::default() }
    }

    /// Answers with `filter`, and keeps what this action does to responses.
    pub fn answering(&self, filter: Option<Value>) -> Self {
        let kept = self.filters.iter().filter(|it| it["type"] == "CORS" || it["type"] == "ResponseHeaderModifier");
        Self { filters: kept.cloned().chain(filter).collect(), ..Self::default() }
    }

    /// Answers 500, and runs no filter.
    pub fn refuse(&mut self) {
        *self = Self { is_refused: true, to_https: self.to_https, ..Self::default() };
    }

    /// `name` is a field of a rule's `timeouts`.
    pub fn set_timeout(&mut self, name: &str, limit: Option<String>) {
        self.timeouts.extend(limit.map(|limit| (name.to_owned(), limit.into())));
    }

    pub fn all_filters(&self) -> impl Iterator<Item = &Value> {
        self.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    pub fn all_filters_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        self.filters.iter_mut().chain(self.backends.iter_mut().flat_map(|backend| &mut backend.filters))
    }

    pub fn has_filter(&self, kind: &str) -> bool {
        self.filters.iter().any(|filter| filter["type"] == kind)
    }

    pub fn redirects(&self) -> bool {
        self.has_filter("RequestRedirect")
    }

    /// That of its direct response.
    pub fn status(&self) -> Option<u64> {
        self.filters.iter().find_map(|filter| filter["directResponse"]["statusCode"].as_u64())
    }

    /// Whether it answers every request with an error. Such a rule may be there to refuse its requests.
    pub fn answers_error(&self) -> bool {
        self.backends.is_empty() && !self.redirects() && self.status().is_none_or(|status| status >= 400)
    }

    /// Where requests go, for a warning.
    pub fn destination(&self) -> String {
        let live = self.backends.iter().filter(|backend| backend.weight != Some(0));
        let names: Vec<_> = live.map(|backend| format!("{}:{}", backend.name, backend.port)).collect();
        match names.is_empty() {
            false => names.join(" and "),
            true if self.redirects() => "a redirect".to_owned(),
            true => format!("a {}", self.status().unwrap_or(500)),
        }
    }
}

#[derive(Clone)]
pub struct Backend {
    pub namespace: String,
    pub name: String,
    pub port: u16,
    pub weight: Option<u32>,
    pub filters: Vec<Value>,
}

impl Backend {
    pub fn new(namespace: &str, name: &str, port: u16) -> Self {
        Self { namespace: namespace.to_owned(), name: name.to_owned(), port, weight: None, filters: Vec::new() }
    }

    pub fn weighted(self, weight: u32) -> Self {
        Self { weight: Some(weight), ..self }
    }

    pub fn is(&self, other: &Self) -> bool {
        (&self.namespace, &self.name, self.port) == (&other.namespace, &other.name, other.port)
    }

    /// As a route in the namespace `from` refers to it.
    pub fn to_json(&self, from: &str) -> Value {
        let namespace = Some(&self.namespace).filter(|own| *own != from);
        let Self { name, port, weight, filters, .. } = self;
        compact(json!({"name": name, "namespace": namespace, "port": port, "weight": weight, "filters": filters}))
    }
}

/// A virtual host's name, for a message.
pub fn host_or_any(host: &str) -> &str {
    if host.is_empty() { "any host" } else { host }
}

/// Whether `wide` takes every request that `host` takes. Either may be a wildcard, or empty for any host.
pub fn covers(wide: &str, host: &str) -> bool {
    wide.is_empty() || hostname_matches(wide, host)
}

/// A duration in Gateway API's format, such as `1h30m`.
pub fn duration(millis: u64) -> String {
    let seconds = millis / 1000;
    let parts =
        [((seconds / 3600).min(99_999), "h"), (seconds / 60 % 60, "m"), (seconds % 60, "s"), (millis % 1000, "ms")];
    let text: String =
        parts.iter().filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit}")).collect();
    if text.is_empty() { "0s".to_owned() } else { text }
}

/// An object for the output. It names its namespace unless that is the one that `owner` leaves open.
pub fn object(kind: Kind, owner: &Manifest<'_>, namespace: &str, name: &str, spec: Value) -> Value {
    // The version of ReferenceGrant that every release of Gateway API serves.
    let version = if kind == Kind::ReferenceGrant { "v1beta1" } else { kind.versions().first().unwrap_or(&"v1") };
    let namespace = Some(namespace).filter(|namespace| owner.names_namespace || *namespace != owner.namespace);
    json!({
        "apiVersion": format!("{}/{version}", kind.group()).trim_start_matches('/'),
        "kind": kind.name(),
        "metadata": compact(json!({"name": name, "namespace": namespace})),
        "spec": spec,
    })
}

/// A BackendTLSPolicy for a backend. `authorities` is a ConfigMap; without one the system's are trusted.
pub fn tls_policy(owner: &Manifest<'_>, backend: &Backend, hostname: &str, authorities: Option<&str>) -> Value {
    let validation = compact(json!({
        "hostname": hostname,
        "caCertificateRefs": authorities.map(|name| json!([{"group": "", "kind": "ConfigMap", "name": name}])),
        "wellKnownCACertificates": authorities.is_none().then_some("System"),
    }));
    let spec =
        json!({"targetRefs": [{"group": "", "kind": "Service", "name": backend.name}], "validation": validation});
    object(Kind::BackendTlsPolicy, owner, &backend.namespace, &backend.name, spec)
}
