//! The intermediate form for all products: for each host, a list of rules in which the first match wins.

use serde_json::{Value, json};

use super::field::{Field, Manifest};
use super::json::compact;
use super::selector::{Path, Place, Selector, Test};

pub struct VirtualHost<'a> {
    /// Empty for any host.
    pub host: String,
    /// Where the host was written.
    pub origin: Field<'a>,
    pub rules: Vec<Rule<'a>>,
    /// Matches the requests that belong to this host only, and must not reach a wildcard host's rules. `None` if the
    /// product lets unmatched requests fall through, as Gateway API does.
    pub exclusive: Option<Selector<'a>>,
}

impl<'a> VirtualHost<'a> {
    pub fn new(host: &str, origin: Field<'a>, rules: Vec<Rule<'a>>) -> Self {
        Self { host: host.to_ascii_lowercase(), origin, rules, exclusive: Some(Selector::new(Path::any())) }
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

/// With neither a backend nor a redirect, the answer is 500.
#[derive(Clone, Default)]
pub struct Action {
    pub filters: Vec<Value>,
    pub backends: Vec<Backend>,
    pub timeout: Option<String>,
    /// A SessionPolicy's spec, without its targets.
    pub session: Option<Value>,
}

impl Action {
    pub fn redirect(filter: Option<Value>) -> Self {
        Self { filters: filter.into_iter().collect(), ..Self::default() }
    }

    pub fn all_filters(&self) -> impl Iterator<Item = &Value> {
        self.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    pub fn redirects(&self) -> bool {
        self.filters.iter().any(|filter| filter["type"] == "RequestRedirect")
    }

    /// Where requests go, for a note.
    pub fn destination(&self) -> String {
        let live = self.backends.iter().filter(|backend| backend.weight != Some(0));
        let names: Vec<_> = live.map(|backend| format!("{}:{}", backend.name, backend.port)).collect();
        match names.is_empty() {
            false => names.join(" and "),
            true if self.redirects() => "a redirect".to_owned(),
            true => "a 500".to_owned(),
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

/// The settings of a session cookie, as the NGINX family has them.
pub struct StickyCookie<'a> {
    pub name: &'a str,
    pub path: Option<&'a str>,
    pub domain: Option<&'a str>,
    pub same_site: Option<&'a str>,
    pub secure: bool,
    pub http_only: bool,
    pub seconds: Option<u64>,
}

impl StickyCookie<'_> {
    pub fn session(self) -> Value {
        let same_site = self.same_site.map(|given| {
            ["Lax", "Strict", "None"].into_iter().find(|known| known.eq_ignore_ascii_case(given)).unwrap_or(given)
        });
        let timeout = self.seconds.filter(|seconds| *seconds > 0).map(|seconds| {
            let parts = [((seconds / 3600).min(99_999), "h"), (seconds / 60 % 60, "m"), (seconds % 60, "s")];
            parts
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, unit)| format!("{count}{unit}"))
                .collect::<String>()
        });
        let cookie = compact(json!({
            "path": self.path,
            "domain": self.domain,
            "secure": self.secure.then_some(true),
            "httpOnly": (!self.http_only).then_some(false),
            "sameSite": same_site,
            "lifetimeType": timeout.as_ref().map(|_| "Permanent"),
        }));
        json!({"persistence": compact(json!({"name": self.name, "absoluteTimeout": timeout, "cookie": cookie}))})
    }
}

/// The session settings that hash what an NGINX variable holds, if it is one that can be hashed.
pub fn hash_of_variable(text: &str) -> Option<Value> {
    let variable = text.trim().strip_prefix('$')?;
    let variable = variable.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(variable);
    if matches!(variable, "remote_addr" | "binary_remote_addr") {
        return Some(hash_of_source());
    }
    Place::of_variable(variable).map(|(place, name)| hash_of(place, &name))
}

pub fn hash_of(place: Place, name: &str) -> Value {
    let by = match place {
        Place::Header => "Header",
        Place::Cookie => "Cookie",
        Place::Query => "QueryParam",
    };
    json!({"affinity": {"by": by, "name": name}})
}

pub fn hash_of_source() -> Value {
    json!({"affinity": {"by": "SourceIP"}})
}

/// Reports a host's TLS settings, which belong to the Gateway.
pub fn report_tls(tls: &Field<'_>) {
    if !tls.exists() {
        return;
    }
    tls.report_dropped(
        "not carried over; give the Gateway an HTTPS listener with this certificate. \
         On its HTTP listeners these routes are served too, with no redirect to HTTPS",
    );
    if tls.impact() == super::Impact::AccessControl {
        tls.report(tls.impact(), "client certificates will not be checked");
    }
}
