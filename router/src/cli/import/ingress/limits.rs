//! The annotations that limit bodies, open requests, rates, pauses and tries.

use serde_json::{Value, json};

use super::location::Location;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action};

/// What NGINX allows a client for each pause, in seconds.
const CLIENT_PAUSE: u32 = 60;
const BURST_MULTIPLIER: u32 = 5;
const TRIES: u32 = 3;

/// NGINX's sizes have an optional unit, and 0 is no limit.
pub fn body(location: &Location<'_>) -> Option<Value> {
    let field = location.annotation("proxy-body-size");
    let text = field.text()?.trim().to_ascii_lowercase();
    let units = [("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("", 1)];
    let size = |(unit, bytes): (&str, i64)| i64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?).checked_mul(bytes);
    let Some(bytes) = units.into_iter().find_map(size) else {
        field.warn("not carried over, as it is not a size such as 8m");
        return None;
    };
    (bytes > 0).then(|| json!({"type": "RequestBodyLimit", "requestBodyLimit": {"maxBytes": bytes}}))
}

/// NGINX counts a connection only while it has a request, and each stream of HTTP/2 as one.
pub fn connections(location: &Location<'_>) -> Option<Value> {
    let field = location.annotation("limit-connections");
    let requests = field.parse::<u32>().filter(|requests| *requests > 0)?;
    field.note("is now counted by each node and for each route, where each NGINX pod counted the whole Ingress");
    Some(json!({"type": "ConcurrencyLimit", "concurrencyLimit": {"requests": requests}}))
}

/// NGINX slows only the responses that it buffers, and the ConfigMap decides that unless an annotation does.
pub fn report_bandwidth(location: &Location<'_>) {
    let field = location.annotation("limit-rate");
    if field.parse::<u32>().is_none_or(|kilobytes| kilobytes == 0) {
        return;
    }
    location.annotation("limit-rate-after").skip();
    if location.annotation("proxy-buffering").peek() == Some("off") {
        field.note("ingress-nginx ignores it, as proxy-buffering is off");
    } else {
        field.warn("not carried over: responses are sent at full speed, where NGINX slowed those that it buffered");
    }
}

pub fn rates(location: &Location<'_>) -> Vec<Value> {
    let mut filters = Vec::new();
    for (name, per) in [("limit-rps", "1s"), ("limit-rpm", "1m")] {
        let field = location.annotation(name);
        let Some(requests) = field.parse::<u32>().filter(|requests| *requests > 0) else { continue };
        let multiplier = location.annotation("limit-burst-multiplier").parse().unwrap_or(BURST_MULTIPLIER);
        // NGINX's burst is what may come on top of the first request.
        let burst = requests.saturating_mul(multiplier).saturating_add(1);
        let limit = json!({"requests": requests, "per": per, "burst": burst, "by": "SourceIP", "statusCode": 503});
        filters.push(json!({"type": "RateLimit", "rateLimit": limit}));
        field.note("is now counted by each node and for each rule, where each NGINX pod counted the whole Ingress");
    }
    filters
}

/// NGINX limits each pause of the backend, in sending and in reading.
pub fn set_timeouts(location: &Location<'_>, action: &mut Action) {
    let [read, send] = ["read", "send"].map(|way| location.annotation(&format!("proxy-{way}-timeout")));
    let [read_seconds, send_seconds] = [&read, &send].map(|field| field.parse::<u32>());
    for field in [&read, &send] {
        field.note_if_unused("ingress-nginx ignores it, as it is not a whole number of seconds");
    }
    let Some(seconds) = read_seconds else {
        if send_seconds.is_some() {
            send.note("without proxy-read-timeout, pauses have no limit");
        }
        return;
    };
    let duration = |seconds: u32| Some(plan::duration(u64::from(seconds) * 1000));
    let idle = seconds.max(send_seconds.unwrap_or(0));
    action.set_timeout("idle", duration(idle));
    if idle > seconds {
        action.set_timeout("responseHead", duration(seconds));
        read.note(format!("a response that has begun may now pause for proxy-send-timeout's {idle} s"));
    }
    if idle < CLIENT_PAUSE {
        read.note(format!("now limits the client's pauses too, for which NGINX allowed {CLIENT_PAUSE} s"));
    }
}

pub fn retry(location: &Location<'_>) -> Option<Value> {
    let field = location.annotation("proxy-next-upstream");
    let tries = location.annotation("proxy-next-upstream-tries").parse::<u32>();
    if tries.is_none() && !field.exists() {
        return None;
    }
    let conditions: Vec<_> = field.text().unwrap_or("error timeout").split_whitespace().collect();
    let has = |condition| conditions.contains(&condition);
    let attempts = tries.filter(|tries| *tries > 0).unwrap_or(TRIES) - 1;
    if attempts == 0 || has("off") {
        return Some(json!({"attempts": 0}));
    }
    let codes: Vec<u16> = conditions.iter().filter_map(|it| it.strip_prefix("http_")?.parse().ok()).collect();
    if !codes.is_empty() && !has("non_idempotent") {
        field.warn("POST and PATCH are now retried after these statuses too");
    }
    if has("error") != has("timeout") {
        field.warn("broken connections and timeouts are now both retried");
    }
    let resend = if has("error") || has("timeout") { has("non_idempotent").then_some("Always") } else { Some("Never") };
    Some(compact(json!({"attempts": attempts, "codes": codes, "resend": resend})))
}
