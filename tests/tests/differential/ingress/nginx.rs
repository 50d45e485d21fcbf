//! The servers that ingress-nginx would configure for a set of Ingresses, with its default settings.
//!
//! It follows the controller's `createServers`, `getBackendServers` and `updateServerLocations`, and its template. What
//! the controller does in Lua is done with a `map` for the canary, and a `return` for the redirect to HTTPS.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::sets::{Ingress, NAMESPACES};

/// Stands for the controller's default backend.
const NOT_FOUND: &str = "127.0.0.1:8181";

/// The pod of each Service, by `namespace/name`.
pub type Pods = BTreeMap<String, SocketAddr>;

#[derive(Clone)]
struct Location<'s> {
    path: String,
    exact: bool,
    /// A path of an Ingress may still take its place.
    is_default: bool,
    /// Whose annotations apply.
    ingress: Option<&'s Ingress>,
    /// Rewrites and redirects do not apply.
    is_catch_all: bool,
    service: Option<&'s str>,
}

impl<'s> Location<'s> {
    fn root(ingress: Option<&'s Ingress>) -> Self {
        let service = ingress.and_then(|ingress| ingress.default_backend);
        Self { path: "/".to_owned(), exact: false, is_default: true, ingress, is_catch_all: false, service }
    }

    fn annotation(&self, name: &str) -> Option<&'static str> {
        self.ingress?.annotation(name)
    }

    fn rewriting(&self, name: &str) -> Option<&'static str> {
        self.annotation(name).filter(|_| !self.is_catch_all)
    }

    fn rewrite_target(&self) -> Option<&'static str> {
        self.rewriting("rewrite-target").filter(|target| *target != self.path)
    }

    fn is_regex(&self) -> bool {
        self.rewrite_target().is_some() || self.rewriting("use-regex").is_some()
    }
}

pub fn config(servers: &str, pods: &Pods) -> String {
    let canary = |namespace| {
        let [main, next] = ["main", "next"].map(|name| pods[&format!("{namespace}/{name}")]);
        format!(
            "map $http_x_try:$cookie_try $main_{namespace} {{ ~^always: {next}; ~^never: {main}; ~:always$ {next}; default {main}; }}\n"
        )
    };
    let canaries = NAMESPACES.map(canary).concat();
    format!(
        "daemon off; master_process off; user root; pid nginx.pid; error_log stderr crit; events {{}}
        http {{
            access_log off; port_in_redirect off; server_names_hash_bucket_size 128;
            client_body_temp_path temp; fastcgi_temp_path temp; proxy_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
            map $http_x_request_id $req_id {{ default $http_x_request_id; '' $request_id; }}
            {canaries}
            server {{ listen {NOT_FOUND}; return 404; }}
            {servers}
        }}"
    )
}

/// They listen on port 80 of `address`.
pub fn servers(set: &[Ingress], address: IpAddr, pods: &Pods) -> String {
    let mains: Vec<_> = set.iter().filter(|ingress| ingress.annotation("canary").is_none()).collect();
    let has_tls = |host: &str| {
        let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}"));
        mains.iter().any(|it| it.has_tls && (it.host == Some(host) || it.host == wildcard.as_deref()))
    };
    let mut text = String::new();
    for (host, locations) in locations_by_host(&mains) {
        let name = match host.strip_prefix("*.") {
            Some(domain) => format!(r"~^[\w-]+\.{}$", domain.replace('.', r"\.")),
            None if host.is_empty() => "_".to_owned(),
            None => host.to_owned(),
        };
        let role = if host.is_empty() { "default_server" } else { "" };
        text += &format!("server {{ listen {address}:80 {role}; server_name \"{name}\";\n");
        let by_regex = locations.iter().any(Location::is_regex);
        for location in &locations {
            if let Some(root) = location.rewriting("app-root") {
                text += &format!("if ($uri = /) {{ return 302 $scheme://$http_host{root}; }}\n");
            }
            let path = &location.path;
            let selector = match (by_regex, location.exact) {
                (true, _) => format!("~* \"^{path}\""),
                (false, true) => format!("= \"{path}\""),
                (false, false) => format!("\"{path}\""),
            };
            text += &format!("location {selector} {{ {} }}\n", directives(location, has_tls(host), pods));
        }
        let auth = pods["default/auth"];
        text += &format!(
            "location = /_auth {{ internal; proxy_pass_request_body off; proxy_pass http://{auth}/check; }}
            location @sign_in {{ return 302 https://sso.test/start?rd=; }} }}\n"
        );
    }
    text
}

fn locations_by_host<'s>(mains: &[&'s Ingress]) -> BTreeMap<&'s str, Vec<Location<'s>>> {
    let catch_all = mains.iter().copied().find(|ingress| ingress.host.is_none());
    let any_host = Location { is_default: catch_all.is_none(), is_catch_all: true, ..Location::root(catch_all) };
    let mut servers: BTreeMap<&str, _> = BTreeMap::from([("", vec![any_host])]);
    for &ingress in mains {
        let Some(host) = ingress.host else { continue };
        let locations = servers.entry(host).or_insert_with(|| vec![Location::root(Some(ingress))]);
        for path in &ingress.paths {
            let new = Location {
                path: path.text.to_owned(),
                exact: path.is_exact(),
                is_default: false,
                service: Some(path.service),
                ..Location::root(Some(ingress))
            };
            match locations.iter_mut().find(|old| (&old.path, old.exact) == (&new.path, new.exact)) {
                Some(old) if old.is_default => *old = new,
                Some(_) => {}
                None => locations.push(new),
            }
        }
    }
    for locations in servers.values_mut() {
        locations.sort_by_key(|location| Reverse((location.path.len(), location.path.clone())));
        *locations = by_whole_segments(locations);
    }
    servers
}

/// A plain prefix becomes a location with a final slash, and an exact one without.
fn by_whole_segments<'s>(locations: &[Location<'s>]) -> Vec<Location<'s>> {
    let mut all = Vec::new();
    for location in locations {
        if location.path == "/" || location.exact || location.is_regex() {
            all.push(location.clone());
            continue;
        }
        all.push(Location { path: format!("{}/", location.path.trim_end_matches('/')), ..location.clone() });
        if !locations.iter().any(|other| other.exact && other.path == location.path) {
            all.push(Location { exact: true, ..location.clone() });
        }
    }
    all
}

fn directives(location: &Location<'_>, has_tls: bool, pods: &Pods) -> String {
    let mut lines = Vec::new();
    let ranges = |name| location.annotation(name).into_iter().flat_map(|list| list.split(','));
    lines.extend(ranges("denylist-source-range").map(|range| format!("deny {range}")));
    lines.extend(ranges("whitelist-source-range").map(|range| format!("allow {range}")));
    lines.extend(location.annotation("whitelist-source-range").map(|_| "deny all".to_owned()));
    if location.annotation("auth-url").is_some() {
        lines.push(
            "auth_request /_auth; auth_request_set $user $upstream_http_x_user; proxy_set_header X-User $user".into(),
        );
        lines.extend(location.annotation("auth-signin").map(|_| "error_page 401 = @sign_in".to_owned()));
    }
    let headers = [
        ("Host", location.annotation("upstream-vhost").unwrap_or("$http_host")),
        ("X-Request-ID", "$req_id"),
        ("X-Real-IP", "$remote_addr"),
        ("X-Forwarded-For", "$remote_addr"),
        ("X-Forwarded-Host", "$http_host"),
        ("X-Forwarded-Port", "$server_port"),
        ("X-Forwarded-Proto", "$scheme"),
        ("X-Forwarded-Scheme", "$scheme"),
        ("X-Scheme", "$scheme"),
        ("X-Original-Forwarded-For", "$http_x_forwarded_for"),
        ("Proxy", ""),
    ];
    lines.extend(headers.map(|(name, value)| format!("proxy_set_header {name} \"{value}\"")));
    lines.extend(location.rewriting("temporal-redirect").map(|url| format!("return 302 {url}")));
    lines.extend(location.rewriting("permanent-redirect").map(|url| format!("return 301 {url}")));
    if has_tls && location.annotation("ssl-redirect").is_none() {
        lines.push("return 308 https://$host$request_uri".to_owned());
    }
    if let Some(target) = location.rewrite_target() {
        lines.push(format!("rewrite \"(?i){}\" {target} break", location.path));
        let prefix = location.annotation("x-forwarded-prefix");
        lines.extend(prefix.map(|prefix| format!("proxy_set_header X-Forwarded-Prefix {prefix}")));
    }
    let backend = match location.ingress.zip(location.service) {
        Some((ingress, "main")) => format!("$main_{}", ingress.namespace),
        Some((ingress, service)) => pods[&format!("{}/{service}", ingress.namespace)].to_string(),
        None => NOT_FOUND.to_owned(),
    };
    lines.push(format!("proxy_http_version 1.1; proxy_pass http://{backend};"));
    lines.join("; ")
}
