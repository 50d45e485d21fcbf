//! Finds fields that Istio does not have. The API server drops or refuses them, so they never had an effect.

use crate::cli::import::Impact;
use crate::cli::import::field::Field;

/// The fields of each kind and of its parts, by the name of the field that holds them, with those of older releases.
/// Matches and TLS settings are left out, since a mistake there may have been meant to keep requests out.
const FIELDS: [(&str, &str); 19] = [
    ("VirtualService", "exportTo gateways hosts http tcp tls"),
    (
        "http",
        "corsPolicy delegate directResponse fault headers match mirror mirror_percent mirrorPercent mirrorPercentage \
         mirrors name redirect retries rewrite route timeout websocketUpgrade appendHeaders appendRequestHeaders \
         appendResponseHeaders removeRequestHeaders removeResponseHeaders",
    ),
    (
        "route",
        "destination headers weight appendRequestHeaders appendResponseHeaders removeRequestHeaders removeResponseHeaders",
    ),
    ("destination", "host port subset"),
    ("mirror", "host port subset"),
    ("fault", "abort delay"),
    ("abort", "grpcStatus http2Error httpStatus percent percentage"),
    ("delay", "exponentialDelay fixedDelay percent percentage"),
    ("retries", "attempts backoff perTryTimeout retryIgnorePreviousHosts retryOn retryRemoteLocalities"),
    ("rewrite", "authority uri uriRegexRewrite"),
    ("redirect", "authority derivePort port prefixRewrite redirectCode scheme uri"),
    ("DestinationRule", "exportTo host subsets trafficPolicy workloadSelector"),
    ("subsets", "labels name trafficPolicy"),
    (
        "trafficPolicy",
        "connectionPool loadBalancer outlierDetection portLevelSettings proxyProtocol retryBudget tls tunnel",
    ),
    ("loadBalancer", "consistentHash localityLbSetting simple warmup warmupDurationSecs zoneAwareLbSetting"),
    // The kind that DestinationRule replaced.
    ("DestinationPolicy", "circuitBreaker loadBalancing"),
    ("ServiceEntry", "addresses endpoints location ports resolution"),
    ("Gateway", "selector servers"),
    ("servers", "bind defaultEndpoint hosts name port tls"),
];

/// To be called once the object has been read. `name` is that of `holder` in [`FIELDS`].
///
/// Only a field that belongs elsewhere or is nearly right gets a note. Any other may be from a later Istio.
pub fn note_misplaced(holder: &Field<'_>, name: &str) {
    let Some((_, own)) = FIELDS.iter().find(|(known, _)| *known == name) else { return };
    let has = |list: &str, key: &str| list.split_whitespace().any(|known| known == key);
    for (key, field) in holder.items().iter().chain([holder]).flat_map(Field::entries) {
        if has(own, key) {
            note_misplaced(&field, key);
            continue;
        }
        // Protobuf's JSON also takes `per_try_timeout`, so an Istio without a schema in its CRDs heeded that.
        let is_near = |known: &&str| !key.contains('_') && strsim::damerau_levenshtein(known, key) <= 1;
        let meant = own.split_whitespace().find(is_near);
        let is_mistake = meant.is_some() || FIELDS.iter().any(|(_, list)| has(list, key));
        let may_guard = ["match", "tls", "gateways"].contains(&meant.unwrap_or(key));
        if is_mistake && !may_guard && field.impact() != Impact::AccessControl {
            let advice = meant.map(|known| format!("; did you mean {known}?")).unwrap_or_default();
            field.note_if_unused(format!("Istio has no such field here, so it had no effect{advice}"));
        }
    }
}

/// A route's own field is no condition, even if it is indented as one. To be called once the match has been read.
pub fn note_actions_in_match(entry: &Field<'_>) {
    for key in ["corsPolicy", "fault", "mirror", "redirect", "retries", "rewrite", "route", "timeout"] {
        entry.get(key).note_if_unused("Istio has no such field in a match, so it had no effect; indent it less");
    }
}
