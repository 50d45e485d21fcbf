//! Builds the filters that several products have in some form.

use itertools::Itertools;
use serde_json::{Value, json};

use super::field::Field;
use super::json::compact;
use super::pattern::{self, Case};

#[derive(Clone, Default)]
pub struct Edits {
    pub request: HeaderEdits,
    pub response: HeaderEdits,
    pub host: Option<String>,
    pub path: Option<Value>,
}

#[derive(Clone, Default)]
pub struct HeaderEdits {
    pub set: Vec<(String, String)>,
    pub add: Vec<(String, String)>,
    pub remove: Vec<String>,
}

impl Edits {
    /// Sets a request header. Host becomes a `URLRewrite` hostname instead.
    pub fn set_request_header(&mut self, name: &str, value: &str) {
        if name.eq_ignore_ascii_case("host") {
            self.host = Some(value.to_owned());
        } else {
            self.request.set.push((name.to_owned(), value.to_owned()));
        }
    }

    pub fn filters(mut self) -> Vec<Value> {
        // URLRewrite takes only a name, with no port.
        let is_name = |host: &str| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
        if let Some(host) = self.host.take_if(|host| !is_name(host)) {
            self.request.set.push(("Host".to_owned(), host));
        }
        let filters = [
            ("RequestHeaderModifier", "requestHeaderModifier", self.request.into_json()),
            ("ResponseHeaderModifier", "responseHeaderModifier", self.response.into_json()),
            ("URLRewrite", "urlRewrite", compact(json!({"hostname": self.host, "path": self.path}))),
        ];
        let used = filters.into_iter().filter(|(.., settings)| *settings != json!({}));
        used.map(|(kind, field, settings)| json!({"type": kind, field: settings})).collect()
    }
}

impl HeaderEdits {
    /// A filter takes each name once, so further values join the first.
    pub fn add(&mut self, name: &str, value: &str) {
        match self.add.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, values)) => *values = format!("{values},{value}"),
            None => self.add.push((name.to_owned(), value.to_owned())),
        }
    }

    fn into_json(mut self) -> Value {
        // Of several values to set under one name, the first counts.
        let pairs = |pairs: Vec<(String, String)>| {
            let distinct = pairs.into_iter().unique_by(|(name, _)| name.to_ascii_lowercase());
            Value::from_iter(distinct.map(|(name, value)| json!({"name": name, "value": value})))
        };
        self.remove.sort();
        self.remove.dedup();
        compact(json!({"set": pairs(self.set), "add": pairs(self.add), "remove": self.remove}))
    }
}

pub fn full_path(path: &str) -> Value {
    json!({"type": "ReplaceFullPath", "replaceFullPath": path})
}

pub fn prefix(prefix: &str) -> Value {
    json!({"type": "ReplacePrefixMatch", "replacePrefixMatch": prefix})
}

/// Replaces the whole path if `pattern` is found at its start. `target` names groups as `$1`, with one digit.
pub fn captures(pattern: &str, case: Case, target: &str) -> Option<Value> {
    let skipped = if pattern::has_alternatives(pattern) { ".*?" } else { "" };
    let pattern = format!("{}^{skipped}(?:{}).*", case.flag(), pattern.trim_start_matches('^'));
    let groups = regex_syntax::parse(&pattern).ok()?.properties().explicit_captures_len();
    let mut pieces = target.split('$');
    let mut substitution = pieces.next()?.to_owned();
    for piece in pieces {
        let group = piece.chars().next()?.to_digit(10).filter(|group| *group > 0)?;
        // NGINX gives a group that does not exist the empty value.
        if group as usize <= groups {
            substitution += &format!("${{{group}}}");
        }
        substitution.push_str(&piece[1..]);
    }
    Some(regex(&pattern, &substitution))
}

pub fn regex(pattern: &str, substitution: &str) -> Value {
    json!({"type": "ReplaceRegex", "replaceRegex": {"pattern": pattern, "substitution": substitution}})
}

/// The origins that a CORS filter allows.
#[derive(Default)]
pub struct Origins {
    listed: Vec<String>,
    patterns: Vec<String>,
}

impl Origins {
    /// `*` is for all, and every other text stands for itself.
    pub fn add(&mut self, origin: &str) {
        let is_listable = |authority: &str| {
            let (host, port) = authority.split_once(':').unwrap_or((authority, "1"));
            let is_label =
                |label: &str| !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
            host.split('.').all(is_label) && port.parse::<u16>().is_ok()
        };
        let authority = origin.strip_prefix("https://").or_else(|| origin.strip_prefix("http://"));
        if origin == "*" || authority.is_some_and(is_listable) {
            self.listed.push(origin.to_owned());
        } else {
            self.add_pattern(regex::escape(origin));
        }
    }

    pub fn add_pattern(&mut self, pattern: String) {
        self.patterns.push(pattern);
    }

    pub fn has_all(&self) -> bool {
        self.listed.iter().any(|origin| origin == "*")
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.patterns.is_empty()
    }
}

/// `settings` are all but the origins.
pub fn cors(origins: Origins, mut settings: Value) -> Value {
    if origins.has_all() {
        settings["allowOrigins"] = json!(["*"]);
    } else {
        let groups: Vec<_> = origins.patterns.iter().map(|pattern| format!("(?:{pattern})")).collect();
        settings["allowOrigins"] = json!(origins.listed);
        settings["allowOriginPattern"] = json!((!groups.is_empty()).then(|| groups.join("|")));
    }
    json!({"type": "CORS", "cors": compact(settings)})
}

/// A filter's `fraction`, in millionths as in Envoy.
pub fn fraction(percent: f64) -> Value {
    json!({"numerator": (percent * 10_000.0).round() as u32, "denominator": 1_000_000})
}

pub fn to_https(status: u16) -> Value {
    redirect(json!({"scheme": "https", "statusCode": status}))
}

pub fn status(code: u16) -> Value {
    direct_response(code, None, None)
}

pub fn direct_response(code: u16, body: Option<&str>, content_type: Option<&str>) -> Value {
    let settings = json!({"statusCode": code, "body": body, "contentType": body.and(content_type)});
    json!({"type": "DirectResponse", "directResponse": compact(settings)})
}

/// The `backendRef` of a filter that has one.
pub fn backend_ref(filter: &Value) -> Option<&Value> {
    ["requestMirror", "externalAuth"].into_iter().find_map(|field| filter[field].get("backendRef"))
}

pub fn replaces_prefix(filter: &Value) -> bool {
    ["urlRewrite", "requestRedirect"].into_iter().any(|field| filter[field]["path"]["type"] == "ReplacePrefixMatch")
}

/// Makes a filter that replaces the matched prefix name that prefix itself, which a decoded match needs.
pub fn spell_out_prefix(filter: &mut Value, matched: &str) {
    let Some(path) = filter.pointer_mut("/urlRewrite/path") else { return };
    let Some(new) = path["replacePrefixMatch"].as_str() else { return };
    let pattern = Case::Sensitive.literal("^", matched.trim_end_matches('/'), "");
    *path = regex(&pattern, &new.trim_end_matches('/').replace('$', "$$"));
    path["replaceRegex"]["decoded"] = true.into();
}

pub fn redirect(settings: Value) -> Value {
    json!({"type": "RequestRedirect", "requestRedirect": compact(settings)})
}

/// The text of a field, unless it holds a variable, which starts with `sigil`.
pub fn literal<'a>(field: &Field<'a>, sigil: char) -> Option<&'a str> {
    let text = field.raw()?;
    if text.contains(sigil) {
        field.warn("not carried over, as it holds a variable");
        return None;
    }
    Some(text)
}

/// The `name` and the [`literal`] `value` of an entry in a list of headers.
pub fn header<'a>(entry: &Field<'a>, sigil: char) -> Option<(&'a str, &'a str)> {
    entry.get("name").text().zip(literal(&entry.get("value"), sigil))
}

/// What NGINX's `return` does with the URL in a field, which may keep the request's `$scheme`, `$host` and
/// `$request_uri`. After a `rewrite` by the pattern `captured`, the URL may have its groups, and keeps the query.
pub fn redirect_to(field: &Field<'_>, status: u16, captured: Option<&str>) -> Option<Value> {
    let url = field.text()?.replace("${", "$").replace('}', "");
    let (url, keeps_target) = url.strip_suffix("$request_uri").map_or((&*url, false), |rest| (rest, true));
    let (url, query) = url.split_once('?').map_or((url, None), |(url, query)| (url, Some(query)));
    let (scheme, rest) = url.split_once("://").unwrap_or(("$scheme", url));
    let group_at = rest.match_indices('$').find(|(at, _)| rest[at + 1..].starts_with(|it: char| it.is_ascii_digit()));
    let path_at = rest.find('/').or(group_at.map(|(at, _)| at)).unwrap_or(rest.len());
    let (authority, path) = rest.split_at(path_at);
    let (host, port) = authority.split_once(':').map_or((authority, None), |(host, port)| (host, Some(port)));
    let host = Some(host).filter(|host| !matches!(*host, "" | "$host"));
    let port = port.map(str::parse::<u16>).transpose();
    let new_path = match captured {
        _ if keeps_target => (path.is_empty() && query.is_none()).then_some(Value::Null),
        Some(pattern) if path.contains('$') => captures(pattern, Case::Ignored, path),
        _ => (!path.contains(['$', '#'])).then(|| full_path(if path.is_empty() { "/" } else { path })),
    };
    // A rewrite appends the request's query to one of its own.
    let has_fixed_query =
        query.is_none_or(|query| !query.contains(['$', '#']) && (captured.is_none() || query.is_empty()));
    let is_fixed = has_fixed_query && !host.is_some_and(|host| host.contains('$'));
    let (Ok(port), Some(new_path), true) = (port, new_path, is_fixed) else {
        field.warn("not carried over: a redirect cannot build this URL");
        return None;
    };
    Some(redirect(json!({
        "scheme": Some(scheme).filter(|scheme| *scheme != "$scheme"),
        "hostname": host.map(str::to_ascii_lowercase),
        "port": port,
        "path": new_path,
        "query": query.or((!keeps_target && captured.is_none()).then_some("")),
        "statusCode": status,
    })))
}

/// The two prefixes of a rewrite by regular expression that only swaps one for another, such as `/a/(.*)` to `/b/$1`.
pub fn prefix_swap<'t>(pattern: &'t str, target: &'t str) -> Option<(&'t str, &'t str)> {
    let pattern = pattern.trim_start_matches('^').trim_end_matches('$');
    let shapes = [("(/|$)(.*)", "/$2"), ("/(.*)", "/$1"), ("(/.*)", "$1")];
    let (old, new) =
        shapes.into_iter().find_map(|(tail, group)| pattern.strip_suffix(tail).zip(target.strip_suffix(group)))?;
    let is_literal = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_".contains(&byte));
    let or_root = |text: &'t str| if text.is_empty() { "/" } else { text };
    (is_literal(old) && !new.contains(['$', '?'])).then(|| (or_root(old), or_root(new)))
}
