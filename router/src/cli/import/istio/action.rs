//! What a VirtualService's route does with its requests.

use serde_json::{Value, json};

use super::destination::{self, Context};
use super::matches;
use crate::cli::import::field::Field;
use crate::cli::import::filters::{self, Edits};
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action};

/// The conditions of `retryOn` on which every rule with `retry` tries again.
const ALWAYS_RETRIED: [&str; 6] =
    ["connect-failure", "refused-stream", "reset", "reset-before-request", "retriable-status-codes", ""];

/// `entry` is the match that the rule stands for.
pub fn of_route<'a>(route: &Field<'a>, entry: Option<&Field<'a>>, context: &Context<'a, '_>) -> Action {
    let mut edits = headers(&route.get("headers"));
    if route.get("redirect").exists() {
        let filters = edits.filters().into_iter().chain([redirect(&route.get("redirect"))]).collect();
        return Action { filters, ..Action::default() };
    }
    let mut action = Action::default();
    let rewrite = route.get("rewrite");
    let destinations = route.get("route").items();
    for each in &destinations {
        let weight = each.get("weight").parse().unwrap_or(0);
        let Some(mut backend) = destination::backend(&each.get("destination"), context, &mut action) else { continue };
        backend.filters = headers(&each.get("headers")).filters();
        action.backends.push(if destinations.len() > 1 { backend.weighted(weight) } else { backend });
    }
    edits.host = rewrite.get("authority").text().map(str::to_owned).or(edits.host);
    edits.path = path(&rewrite, entry);
    let mirrors = mirrors(route, context, &mut action);
    action.filters = cors(&route.get("corsPolicy")).into_iter().chain(edits.filters()).chain(mirrors).collect();
    action.timeout = duration(&route.get("timeout"));
    retries(&route.get("retries"), &mut action);
    if action.refusal.is_some() {
        action.refuse();
    }
    action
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

fn redirect(field: &Field<'_>) -> Value {
    filters::redirect(json!({
        "scheme": field.get("scheme").text(),
        "hostname": field.get("authority").text(),
        "port": field.get("port").parse::<u16>(),
        "path": field.get("uri").text().map(filters::full_path),
        "statusCode": field.get("redirectCode").parse().unwrap_or(301),
    }))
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
    let share =
        [route.get("mirrorPercentage").get("value"), route.get("mirrorPercent")].into_iter().find(Field::exists);
    let listed = route.get("mirrors").items().into_iter();
    let listed = listed.map(|each| (each.get("destination"), Some(each.get("percentage").get("value"))));
    let mut filters = Vec::new();
    for (target, share) in [(route.get("mirror"), share)].into_iter().chain(listed).filter(|(it, _)| it.exists()) {
        let mut needs = Action::default();
        let backend = destination::backend(&target, context, &mut needs);
        let Some(backend) = backend.filter(|_| needs.refusal.is_none()) else { continue };
        action.objects.append(&mut needs.objects);
        let percent = share.and_then(|share| share.parse::<f64>()).filter(|percent| *percent < 100.0);
        let fraction = percent.map(|it| json!({"numerator": (it * 10_000.0).round() as u32, "denominator": 1_000_000}));
        let settings = compact(json!({"backendRef": backend.to_json(context.namespace), "fraction": fraction}));
        filters.push(json!({"type": "RequestMirror", "requestMirror": settings}));
    }
    filters
}

fn cors(policy: &Field<'_>) -> Option<Value> {
    let mut origins = policy.get("allowOrigin").texts();
    for origin in policy.get("allowOrigins").items() {
        let is_for_all = origin.get("regex").peek() == Some(".*");
        origin.get("regex").skip_if_any(&[".*"]);
        origins.extend(if is_for_all { Some("*") } else { origin.get("exact").text() });
    }
    (!origins.is_empty()).then(|| {
        filters::cors(json!({
            "allowOrigins": if origins.contains(&"*") { vec!["*"] } else { origins },
            "allowMethods": policy.get("allowMethods").texts(),
            "allowHeaders": policy.get("allowHeaders").texts(),
            "exposeHeaders": policy.get("exposeHeaders").texts(),
            "allowCredentials": policy.get("allowCredentials").flag(),
            "maxAge": destination::millis(&policy.get("maxAge")).map(|millis| (millis / 1000).max(1)),
        }))
    })
}

fn duration(field: &Field<'_>) -> Option<String> {
    destination::millis(field).filter(|millis| *millis > 0).map(plan::duration)
}

fn retries(field: &Field<'_>, action: &mut Action) {
    let Some(attempts) = field.get("attempts").parse::<u32>() else { return };
    let conditions = field.get("retryOn");
    let mut codes = Vec::new();
    for condition in conditions.text().unwrap_or_default().split(',').map(str::trim) {
        match (condition, condition.parse::<u16>()) {
            (_, Ok(code)) => codes.push(code),
            ("5xx", _) => codes.extend((500..=508).chain(510..=511)),
            ("gateway-error", _) => codes.extend(502..=504),
            ("retriable-4xx", _) => codes.push(409),
            (known, _) if ALWAYS_RETRIED.contains(&known) => {}
            (other, _) => conditions.note(format!("{other:?} is not carried over")),
        }
    }
    codes.sort_unstable();
    codes.dedup();
    // A retry goes to another pod, in any zone that the Service's hints allow.
    field.get("retryRemoteLocalities").skip_if_any(&["true"]);
    field.get("retryIgnorePreviousHosts").skip_if_any(&["true"]);
    action.timeout_per_try = duration(&field.get("perTryTimeout"));
    action.retry =
        Some(compact(json!({"attempts": attempts, "codes": codes, "backoff": duration(&field.get("backoff"))})));
}
