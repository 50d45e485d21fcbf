//! CORS, and the annotations that set headers.

use serde_json::{Value, json};

use super::location::Location;
use crate::cli::import::filters::{self, Edits};

const CORS_METHODS: &str = "GET, PUT, POST, DELETE, PATCH, OPTIONS";
const CORS_HEADERS: &str = "DNT, Keep-Alive, User-Agent, X-Requested-With, If-Modified-Since, Cache-Control, Content-Type, Range, Authorization";
const CORS_MAX_AGE: u32 = 1_728_000;

pub fn cors(location: &Location<'_>) -> Option<Value> {
    let setting = |name: &str| location.annotation(&format!("cors-{name}"));
    let list = |name, default| -> Vec<&str> {
        setting(name).text().unwrap_or(default).split([',', ' ']).filter(|entry| !entry.is_empty()).collect()
    };
    location.annotation("enable-cors").is_true().then(|| {
        let origins = list("allow-origin", "*");
        let is_for_all = origins.contains(&"*");
        // ingress-nginx answers `*` itself, with which browsers send no credentials. The filter would repeat the origin.
        let credentials = setting("allow-credentials").flag().unwrap_or(true) && !is_for_all;
        filters::cors(json!({
            "allowOrigins": if is_for_all { vec!["*"] } else { origins },
            "allowMethods": Vec::from_iter(list("allow-methods", CORS_METHODS).iter().map(|it| it.to_ascii_uppercase())),
            "allowHeaders": list("allow-headers", CORS_HEADERS),
            "exposeHeaders": list("expose-headers", ""),
            "allowCredentials": credentials.then_some(true),
            "maxAge": setting("max-age").parse().unwrap_or(CORS_MAX_AGE).max(1),
        }))
    })
}

pub fn edits(location: &Location<'_>) -> Edits {
    let mut edits = location.annotation("configuration-snippet").read(of_snippet).unwrap_or_default();
    for (annotation, header) in [("upstream-vhost", "Host"), ("x-forwarded-prefix", "X-Forwarded-Prefix")] {
        if let Some(value) = filters::literal(&location.annotation(annotation), '$').filter(|it| !it.is_empty()) {
            edits.set_request_header(header, value);
        }
    }
    edits
}

/// `None` unless all that the snippet does is to set or remove headers with fixed values, one on each line.
fn of_snippet(snippet: &str) -> Option<Edits> {
    let mut edits = Edits::default();
    for line in snippet.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match words(line.strip_suffix(';').filter(|line| !line.contains(['$', '\\']))?)?[..] {
            ["more_set_headers", field] => {
                let (name, value) = field.split_once(':').filter(|(_, value)| !value.trim().is_empty())?;
                edits.response.set.push((name.to_owned(), value.trim().to_owned()));
            }
            ["more_clear_headers", name] if !name.contains('*') => edits.response.remove.push(name.to_owned()),
            ["add_header", name, value] | ["add_header", name, value, "always"] => edits.response.add(name, value),
            ["proxy_set_header", name, value] if !value.is_empty() => edits.set_request_header(name, value),
            _ => return None,
        }
    }
    Some(edits)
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
