//! CORS, and the annotations that set headers.

use serde_json::{Value, json};

use super::location::Location;
use crate::cli::import::field::Field;
use crate::cli::import::filters::{self, Edits, Origins};

const CORS_METHODS: &str = "GET, PUT, POST, DELETE, PATCH, OPTIONS";
const CORS_HEADERS: &str = "DNT, Keep-Alive, User-Agent, X-Requested-With, If-Modified-Since, Cache-Control, Content-Type, Range, Authorization";
const CORS_MAX_AGE: u32 = 1_728_000;

/// Request headers that snippets often set to what they are anyway.
const SET_ANYWAY: [(&str, &[&str]); 8] = [
    ("connection", &["upgrade", "$connection_upgrade"]),
    ("host", &["$host", "$http_host"]),
    ("upgrade", &["$http_upgrade"]),
    ("x-forwarded-for", &["$remote_addr", "$proxy_add_x_forwarded_for"]),
    ("x-forwarded-host", &["$host", "$http_host"]),
    ("x-forwarded-port", &["$server_port"]),
    ("x-forwarded-proto", &["$scheme"]),
    ("x-real-ip", &["$remote_addr"]),
];

pub fn cors(location: &Location<'_>) -> Option<Value> {
    let switch = location.annotation("enable-cors");
    if !switch.is_true() {
        return None;
    }
    let setting = |name: &str| location.annotation(&format!("cors-{name}"));
    let list = |name, default| -> Vec<&str> {
        setting(name).text().unwrap_or(default).split([',', ' ', '\n']).filter(|entry| !entry.is_empty()).collect()
    };
    let mut origins = Origins::default();
    for origin in list("allow-origin", "*") {
        match origin.split_once("://*.") {
            // The wildcard stands for one label, where the filter's stands for several.
            Some((scheme, rest)) => {
                origins.add_pattern(format!(r"(?i){}://[a-z0-9-]+\.{}", regex::escape(scheme), regex::escape(rest)));
            }
            None if origin.contains("://") || matches!(origin, "*" | "null") => origins.add(origin),
            None => setting("allow-origin").note(format!("ingress-nginx ignores {origin:?}, which has no scheme")),
        }
    }
    switch.note(
        "an OPTIONS request is now answered only if it is a preflight, and the backend's own \
         Access-Control-Allow-Origin never passes",
    );
    // ingress-nginx answers `*` itself, with which browsers send no credentials. The filter would repeat the origin.
    let credentials = setting("allow-credentials").flag().unwrap_or(true) && !origins.has_all();
    let settings = json!({
        "allowMethods": Vec::from_iter(list("allow-methods", CORS_METHODS).iter().map(|it| it.to_ascii_uppercase())),
        "allowHeaders": list("allow-headers", CORS_HEADERS),
        "exposeHeaders": list("expose-headers", ""),
        "allowCredentials": credentials.then_some(true),
        "maxAge": setting("max-age").parse().unwrap_or(CORS_MAX_AGE).max(1),
    });
    Some(filters::cors(origins, settings))
}

/// `server` are all locations of the host, from the oldest Ingress on.
pub fn edits(location: &Location<'_>, server: &[Location<'_>], rewrites: bool) -> Edits {
    let mut edits = snippet(&location.annotation("configuration-snippet"));
    let mut of_host = server.iter().map(|each| each.annotation("server-snippet")).filter(Field::exists);
    if let Some(first) = of_host.next() {
        // A location inherits no `proxy_set_header`, as it has its own, and `add_header` only while it has none.
        let inherited = snippet(&first).response;
        edits.response.set.extend(inherited.set);
        edits.response.remove.extend(inherited.remove);
        if edits.response.add.is_empty() && !location.annotation("auth-url").exists() {
            edits.response.add = inherited.add;
        }
        for other in of_host.filter(|other| other.peek() == first.peek() && first.unused().is_empty()) {
            other.skip();
        }
    }
    let prefix = rewrites.then_some(("x-forwarded-prefix", "X-Forwarded-Prefix"));
    for (annotation, header) in [("upstream-vhost", "Host")].into_iter().chain(prefix) {
        if let Some(value) = filters::literal(&location.annotation(annotation), '$').filter(|it| !it.is_empty()) {
            edits.set_request_header(header, value);
        }
    }
    edits
}

/// A snippet that does more than edit headers stays unused, and so counts as an access control.
fn snippet(field: &Field<'_>) -> Edits {
    let Some(edits) = field.read(of_snippet) else { return Edits::default() };
    let mut lines = field.peek().unwrap_or_default().lines().map(str::trim);
    if lines.any(|line| line.starts_with("add_header") && !line.ends_with("always;")) {
        field.note("`add_header` now applies to error responses too");
    }
    edits
}

/// `None` unless all that the snippet does is to set or remove headers with fixed values, one directive on each line.
fn of_snippet(snippet: &str) -> Option<Edits> {
    let mut edits = Edits::default();
    for line in snippet.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match words(line.strip_suffix(';')?)?[..] {
            ["proxy_set_header", name, value] if is_set_anyway(name, value) => {}
            _ if line.contains(['$', '\\']) => return None,
            ["more_set_headers", ref fields @ ..] => {
                for field in fields {
                    match field.split_once(':').map(|(name, value)| (name.trim().to_owned(), value.trim()))? {
                        (name, "") => edits.response.remove.push(name),
                        (name, value) => edits.response.set.insert(0, (name, value.to_owned())),
                    }
                }
            }
            ["more_clear_headers" | "proxy_hide_header", ref names @ ..]
                if names.iter().all(|name| !name.contains('*') && !name.starts_with('-')) =>
            {
                edits.response.remove.extend(names.iter().map(|name| (*name).to_owned()));
            }
            ["add_header", name, value] | ["add_header", name, value, "always"] => edits.response.add(name, value),
            ["proxy_set_header", name, ""] => edits.request.remove.push(name.to_owned()),
            ["proxy_set_header", name, value] => edits.set_request_header(name, value),
            _ => return None,
        }
    }
    Some(edits)
}

fn is_set_anyway(name: &str, value: &str) -> bool {
    let value = value.to_ascii_lowercase();
    SET_ANYWAY.iter().any(|(known, values)| known.eq_ignore_ascii_case(name) && values.contains(&value.as_str()))
}

/// The words of one directive, without their quotes. `None` if the text is anything more.
fn words(mut text: &str) -> Option<Vec<&str>> {
    let mut words = Vec::new();
    while let Some(first) = text.chars().next() {
        let (word, rest) = match first {
            '"' | '\'' => text[1..].split_once(first)?,
            _ => Some(text.split_once(char::is_whitespace).unwrap_or((text, "")))
                .filter(|(word, _)| !word.contains([';', '{', '}', '#']))?,
        };
        words.push(word);
        text = rest.trim_start();
    }
    Some(words)
}
