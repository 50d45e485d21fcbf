//! The annotations of a main Ingress: redirects, rewrites, timeouts and affinity.

use serde_json::{Value, json};

use super::headers;
use super::location::Location;
use crate::cli::import::filters::{self, Edits};
use crate::cli::import::pattern::Case;
use crate::cli::import::plan::{self, Action, Rule, StickyCookie};
use crate::cli::import::selector::{Path, Selector};

pub fn wants_regex(location: &Location<'_>) -> bool {
    let rewrites = rewrite_target(location).is_some();
    location.annotation("use-regex").is_true() && !location.is_default || rewrites
}

fn rewrite_target<'a>(location: &Location<'a>) -> Option<&'a str> {
    location.annotation("rewrite-target").text().filter(|target| *target != location.path && !location.is_default)
}

pub fn app_root<'a>(location: &Location<'a>) -> Option<Rule<'a>> {
    let origin = location.annotation("app-root");
    let action = Action::redirect(Some(filters::redirect_to(&origin, 302)?));
    Some(Rule { owner: location.ingress(), origin, selector: Selector::new(Path::Exact("/".to_owned())), action })
}

pub fn apply<'a>(location: &Location<'a>, rule: &mut Rule<'a>) {
    for (name, usual) in [("temporal-redirect", 302), ("permanent-redirect", 301)] {
        let url = location.annotation(name);
        if url.text().is_some() {
            let status = location.annotation(&format!("{name}-code")).parse().unwrap_or(usual);
            rule.action = Action::redirect(filters::redirect_to(&url, status));
            return;
        }
    }
    let target = location.annotation("rewrite-target");
    if rewrite_target(location).is_some_and(|target| target.starts_with("http://") || target.starts_with("https://")) {
        rule.action = Action::redirect(filters::redirect_to(&target, 302));
        return;
    }
    let edits = Edits { path: rewrite(location), ..headers::edits(location) };
    rule.action.filters =
        headers::cors(location).into_iter().chain(body_limit(location)).chain(edits.filters()).collect();
    rule.action.session = cookie(location, &rule.selector.path).or_else(|| hash(location));
    let seconds = ["read", "send"].map(|way| location.annotation(&format!("proxy-{way}-timeout")).parse::<u32>());
    rule.action.timeout = seconds.into_iter().max().flatten().map(|seconds| plan::duration(u64::from(seconds) * 1000));
}

/// NGINX's sizes have an optional unit, and 0 is no limit.
fn body_limit(location: &Location<'_>) -> Option<Value> {
    let field = location.annotation("proxy-body-size");
    let text = field.text()?.trim().to_ascii_lowercase();
    let units = [("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("", 1)];
    let size = |(unit, bytes): (&str, i64)| i64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?).checked_mul(bytes);
    let Some(bytes) = units.into_iter().find_map(size) else {
        field.note("not carried over, as it is not a size such as 8m");
        return None;
    };
    (bytes > 0).then(|| json!({"type": "RequestBodyLimit", "requestBodyLimit": {"maxBytes": bytes}}))
}

fn rewrite(location: &Location<'_>) -> Option<Value> {
    const UNCHANGED: [(&str, &str); 6] = [
        ("/?(.*)", "/$1"),
        ("/(.*)", "/$1"),
        ("(.*)", "$1"),
        ("(/.*)", "$1"),
        ("/()(.*)", "/$2"),
        ("(/|$)(.*)", "/$2"),
    ];
    let target = rewrite_target(location)?;
    let field = location.annotation("rewrite-target");
    if target.starts_with('/') && !target.contains(['$', '?']) {
        return Some(filters::full_path(target));
    }
    if UNCHANGED.contains(&(location.path.trim_start_matches('^').trim_end_matches('$'), target)) {
        return None;
    }
    let rewrite = filters::captures(location.path, Case::Ignored, target).filter(|_| !target.contains('?'));
    if rewrite.is_none() {
        field.note(format!("not carried over for {}, so the backend gets the path unchanged", location.path));
    }
    rewrite
}

fn cookie(location: &Location<'_>, path: &Path) -> Option<Value> {
    let affinity = location.annotation("affinity");
    affinity.peek().filter(|kind| *kind == "cookie")?;
    affinity.skip();
    let mode = location.annotation("affinity-mode");
    if mode.text() == Some("balanced") {
        mode.note("sessions stay on their pods when more are added, as they do with `persistent`");
    }
    let setting = |name: &str| location.annotation(&format!("session-cookie-{name}"));
    // A session always moves when its pod fails.
    setting("change-on-failure").flag();
    let own_path = match path {
        Path::Exact(path) | Path::Segments(path) => Some(path.as_str()).filter(|path| *path != "/"),
        Path::Starts(_) | Path::Regex(_) => None,
    };
    let cookie = StickyCookie {
        name: setting("name").text().unwrap_or("INGRESSCOOKIE"),
        path: setting("path").text().or(own_path),
        domain: setting("domain").text(),
        same_site: setting("samesite").text(),
        secure: setting("secure").is_true(),
        http_only: true,
        seconds: setting("max-age").parse().or(setting("expires").parse()),
    };
    Some(cookie.session())
}

pub fn hash(location: &Location<'_>) -> Option<Value> {
    let field = location.annotation("upstream-hash-by");
    let session = plan::hash_of_variable(field.text()?);
    if session.is_none() {
        field.note(
            "not carried over: only the caller's address, the path, or one header, cookie or parameter can be hashed",
        );
    }
    session
}
