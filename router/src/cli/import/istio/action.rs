//! What a VirtualService's route does with its requests.

use std::collections::BTreeSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use super::destination::{self, Context};
use super::{fault, matches};
use crate::cli::import::field::Field;
use crate::cli::import::filters::{self, Edits, Origins};
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action, Backend};

/// The conditions of `retryOn` under which no backend has read the request. Every rule with `retry` tries again then.
const UNREAD: [&str; 5] = ["connect-failure", "refused-stream", "reset-before-request", "retriable-status-codes", ""];
/// Those under which Envoy sends any request again that got no answer.
const UNANSWERED: [&str; 3] = ["5xx", "gateway-error", "reset"];
/// Those that name a gRPC status.
const OF_GRPC: [&str; 5] = ["cancelled", "deadline-exceeded", "internal", "resource-exhausted", "unavailable"];
const DEFAULT_RETRY_ON: &str = "connect-failure,refused-stream,unavailable,cancelled";

/// `entry` is the match that the rule stands for.
pub fn of_route<'a>(route: &Field<'a>, entry: Option<&Field<'a>>, context: &Context<'a, '_>) -> Action {
    let mut action = Action::default();
    for (backend, each) in destination::backends(route, context, &mut action) {
        action.backends.push(Backend { filters: headers(&each.get("headers")).filters(), ..backend });
    }
    let mut edits = headers(&route.get("headers"));
    let rewrite = route.get("rewrite");
    edits.host = rewrite.get("authority").text().map(str::to_owned).or(edits.host);
    edits.path = path(&rewrite, entry);
    let mirrors = mirrors(route, context, &mut action);
    action.filters = cors(&route.get("corsPolicy")).into_iter().chain(edits.filters()).chain(mirrors).collect();
    action.set_timeout("response", duration(&route.get("timeout")));
    retries(&route.get("retries"), &mut action);

    let answer = redirect(&route.get("redirect"), context).or_else(|| direct_response(&route.get("directResponse")));
    if answer.is_some() {
        action = action.answering(answer);
    } else if action.is_refused {
        action.refuse();
    }
    fault::inject(&route.get("fault"), &mut action);
    // Upgrades need no setting.
    route.get("websocketUpgrade").skip_if_any(&["true"]);
    action
}

fn direct_response(field: &Field<'_>) -> Option<Value> {
    let status = field.get("status").parse()?;
    let decode = |text: &str| String::from_utf8(BASE64_STANDARD.decode(text).ok()?).ok();
    let body = field.get("body").get("string").text().map(str::to_owned);
    let body = body.or_else(|| field.get("body").get("bytes").read(decode));
    Some(filters::direct_response(status, body.as_deref(), Some("text/plain")))
}

fn headers(field: &Field<'_>) -> Edits {
    let mut edits = Edits::default();
    let pairs = |side: &str, verb: &str| {
        let entries = field.get(side).get(verb).entries().into_iter();
        Vec::from_iter(entries.filter_map(|(name, value)| Some((name, filters::literal(&value, '%')?))))
    };
    for (name, value) in pairs("request", "set") {
        edits.set_request_header(name, value);
    }
    edits.response.set.extend(pairs("response", "set").into_iter().map(|(name, value)| (name.into(), value.into())));
    for (side, own) in [("request", &mut edits.request), ("response", &mut edits.response)] {
        for (name, value) in pairs(side, "add") {
            own.add(name, value);
        }
        own.remove = field.get(side).get("remove").strings();
    }
    edits
}

fn redirect(field: &Field<'_>, context: &Context<'_, '_>) -> Option<Value> {
    if !field.exists() {
        return None;
    }
    let scheme = field.get("scheme").text();
    let (host, port) = split(field.get("authority").text(), ':');
    let (path, query) = split(field.get("uri").text(), '?');
    let derived = field.get("derivePort").text().map(|how| match how {
        "FROM_REQUEST_PORT" => context.port,
        _ => context.default_port.filter(|_| scheme.is_none()),
    });
    // Envoy adds no port to a new host.
    let implied = context.default_port.filter(|_| host.is_some() && scheme.is_none());
    let given = field.get("port").parse::<u16>().or_else(|| port?.parse().ok());
    let depends_on_port = derived.is_some() || host.is_some() && scheme.is_none();
    if given.is_none() && depends_on_port && context.port.or(context.default_port).is_none() {
        field.warn("its port depends on the Gateway's, which is not in the input; give `port`");
    }
    let port = given.or(derived.unwrap_or(implied));
    Some(filters::redirect(json!({
        "scheme": scheme,
        "hostname": host,
        "port": port,
        "path": path.map(filters::full_path),
        "query": query,
        "statusCode": field.get("redirectCode").parse().unwrap_or(301),
    })))
}

fn split(text: Option<&str>, separator: char) -> (Option<&str>, Option<&str>) {
    match text.and_then(|text| text.split_once(separator)) {
        Some((before, after)) => (Some(before), Some(after)),
        None => (text, None),
    }
}

/// `uri` replaces the prefix that matched, as text, and after any other match the whole path.
fn path(rewrite: &Field<'_>, entry: Option<&Field<'_>>) -> Option<Value> {
    let by_regex = rewrite.get("uriRegexRewrite");
    if let Some(pattern) = by_regex.get("match").text() {
        let mut substitution = by_regex.get("rewrite").raw().unwrap_or_default().replace('$', "$$");
        for group in 0..10 {
            substitution = substitution.replace(&format!("\\{group}"), &format!("${{{group}}}"));
        }
        return Some(filters::regex(pattern, &substitution));
    }
    // A blank is the usual way to remove a prefix.
    let new = rewrite.get("uri").text()?.trim();
    let uri = entry.map(|entry| (entry.get("uri"), matches::case(entry))).filter(|(uri, _)| uri.exists());
    let (old, case) = match &uri {
        Some((uri, case)) => (uri.get("prefix").peek(), *case),
        None => (Some("/"), crate::cli::import::pattern::Case::Sensitive),
    };
    match old {
        Some(old) if old == new => None,
        Some(old) => Some(filters::regex(&case.literal("^", old, ""), &new.replace('$', "$$"))),
        None => Some(filters::full_path(if new.is_empty() { "/" } else { new })),
    }
}

fn mirrors<'a>(route: &Field<'a>, context: &Context<'a, '_>, action: &mut Action) -> Vec<Value> {
    let share = [route.get("mirrorPercentage").get("value"), route.get("mirrorPercent"), route.get("mirror_percent")]
        .into_iter()
        .find(Field::exists);
    let listed = route.get("mirrors").items().into_iter();
    let listed = listed.map(|each| (each.get("destination"), Some(each.get("percentage").get("value"))));
    let mut filters = Vec::new();
    for (target, share) in [(route.get("mirror"), share)].into_iter().chain(listed).filter(|(it, _)| it.exists()) {
        let mut needs = Action::default();
        let backend = destination::backend(&target, context, &mut needs);
        let Some(backend) = backend.filter(|_| !needs.is_refused) else { continue };
        action.objects.append(&mut needs.objects);
        target.note("a copy keeps its Host, to which Istio appends `-shadow`");
        let percent = share.and_then(|share| share.parse::<f64>()).filter(|percent| *percent < 100.0);
        let fraction = percent.map(filters::fraction);
        let settings = compact(json!({"backendRef": backend.to_json(context.namespace), "fraction": fraction}));
        filters.push(json!({"type": "RequestMirror", "requestMirror": settings}));
    }
    filters
}

fn cors(policy: &Field<'_>) -> Option<Value> {
    let mut origins = Origins::default();
    for origin in policy.get("allowOrigin").texts() {
        origins.add(origin);
    }
    for origin in policy.get("allowOrigins").items() {
        // Envoy lets in every origin if a test holds for the text `*`.
        match ["exact", "prefix", "regex"].map(|kind| origin.get(kind).text()) {
            [Some(exact), ..] => origins.add(exact),
            [_, Some("*"), _] | [.., Some(".*" | ".+" | "*")] => origins.add("*"),
            [_, Some(prefix), _] => origins.add_pattern(format!("{}.*", regex::escape(prefix))),
            [.., Some(pattern)] => origins.add_pattern(pattern.to_owned()),
            [None, None, None] => {}
        }
    }
    if origins.is_empty() {
        return None;
    }
    policy.get("unmatchedPreflights").skip();
    if !origins.has_all() {
        policy.note("other origins' preflights no longer reach the backend, whose own CORS headers never pass");
    }
    let settings = json!({
        "allowMethods": policy.get("allowMethods").texts(),
        "allowHeaders": policy.get("allowHeaders").texts(),
        "exposeHeaders": policy.get("exposeHeaders").texts(),
        "allowCredentials": policy.get("allowCredentials").flag(),
        "maxAge": destination::millis(&policy.get("maxAge")).map(|millis| (millis / 1000).max(1)),
    });
    Some(filters::cors(origins, settings))
}

fn duration(field: &Field<'_>) -> Option<String> {
    destination::millis(field).filter(|millis| *millis > 0).map(plan::duration)
}

fn retries(field: &Field<'_>, action: &mut Action) {
    if !field.exists() {
        return;
    }
    let attempts = field.get("attempts").parse::<u32>().unwrap_or(0);
    if attempts == 0 {
        for (_, setting) in field.entries().into_iter().filter(|(name, _)| *name != "attempts") {
            setting.note_if_unused("Istio ignores it without `attempts`");
        }
        action.retry = Some(json!({"attempts": 0}));
        return;
    }
    let retry_on = field.get("retryOn");
    let conditions: Vec<_> = retry_on.text().unwrap_or(DEFAULT_RETRY_ON).split(',').map(str::trim).collect();
    let mut codes = Vec::new();
    let mut grpc_codes = BTreeSet::new();
    for &condition in &conditions {
        match (condition, condition.parse::<u16>()) {
            (_, Ok(code)) => codes.push(code),
            ("5xx", _) => codes.extend((500..=508).chain(510..=511)),
            ("gateway-error", _) => codes.extend(502..=504),
            ("retriable-4xx", _) => codes.push(409),
            (name, _) if OF_GRPC.contains(&name) => {
                grpc_codes.extend(fault::grpc_code(&name.to_ascii_uppercase().replace('-', "_")));
            }
            (known, _) if UNREAD.contains(&known) || UNANSWERED.contains(&known) => {}
            (other, _) => retry_on.warn(format!("{other:?} is not carried over")),
        }
    }
    codes.sort_unstable();
    codes.dedup();
    // A retry goes to another pod, in any zone that the Service's hints allow.
    field.get("retryRemoteLocalities").skip_if_any(&["true"]);
    field.get("retryIgnorePreviousHosts").skip_if_any(&["true"]);
    action.set_timeout("responseHead", duration(&field.get("perTryTimeout")));
    let resend = if conditions.iter().any(|condition| UNANSWERED.contains(condition)) { "Always" } else { "Never" };
    let backoff = duration(&field.get("backoff"));
    action.retry = Some(compact(
        json!({"attempts": attempts, "codes": codes, "grpcCodes": grpc_codes, "backoff": backoff, "resend": resend}),
    ));
}
