//! Builds the filters that several products have in some form.

use serde_json::{Value, json};

use super::field::Field;
use super::json::compact;
use super::pattern::Case;

#[derive(Default)]
pub struct Edits {
    pub request: HeaderEdits,
    pub response: HeaderEdits,
    pub host: Option<String>,
    pub path: Option<Value>,
}

#[derive(Default)]
pub struct HeaderEdits {
    pub set: Vec<(String, String)>,
    add: Vec<(String, String)>,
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

    pub fn filters(self) -> Vec<Value> {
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
            let mut distinct = Vec::new();
            let mut seen = ahash::HashSet::default();
            for (name, value) in pairs {
                let is_first = seen.insert(name.to_ascii_lowercase());
                if is_first {
                    distinct.push(json!({"name": name, "value": value}));
                }
            }
            distinct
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
    let pattern = format!("{}^(?:{}).*", case.flag(), pattern.trim_start_matches('^'));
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

pub fn cors(settings: Value) -> Value {
    json!({"type": "CORS", "cors": compact(settings)})
}

pub fn replaces_prefix(filter: &Value) -> bool {
    ["urlRewrite", "requestRedirect"].into_iter().any(|field| filter[field]["path"]["type"] == "ReplacePrefixMatch")
}

pub fn redirect(settings: Value) -> Value {
    json!({"type": "RequestRedirect", "requestRedirect": compact(settings)})
}

/// The text of a field, unless it holds a variable, which starts with `sigil`.
pub fn literal<'a>(field: &Field<'a>, sigil: char) -> Option<&'a str> {
    let text = field.raw()?;
    if text.contains(sigil) {
        field.note("not carried over, as it holds a variable");
        return None;
    }
    Some(text)
}

/// A redirect to the URL in a field, which may keep the request's `$scheme`, `$host` and `$request_uri`.
pub fn redirect_to(field: &Field<'_>, status: u16) -> Option<Value> {
    let url = field.text()?.replace("${", "$").replace('}', "");
    let (url, keeps_target) = url.strip_suffix("$request_uri").map_or((&*url, false), |rest| (rest, true));
    let (scheme, rest) = url.split_once("://").unwrap_or(("$scheme", url));
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (host, port) = authority.split_once(':').map_or((authority, None), |(host, port)| (host, Some(port)));
    let host = Some(host).filter(|host| !matches!(*host, "" | "$host"));
    let port = port.map(str::parse::<u16>).transpose();
    let is_fixed = !path.contains(['$', '?', '#']) && !host.is_some_and(|host| host.contains('$'));
    let (Ok(port), true) = (port, is_fixed && (path.is_empty() || !keeps_target)) else {
        field.note("not carried over: a redirect cannot build this URL");
        return None;
    };
    Some(redirect(json!({
        "scheme": Some(scheme).filter(|scheme| *scheme != "$scheme"),
        "hostname": host.map(str::to_ascii_lowercase),
        "port": port,
        "path": (!keeps_target).then(|| full_path(if path.is_empty() { "/" } else { path })),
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
