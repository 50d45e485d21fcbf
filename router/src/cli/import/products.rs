//! What each product does without being told to. Its forwarded headers and its reading of paths are carried over. The
//! rest depends on settings that are not in the input, and is named in notes.

use serde_json::json;

use super::field::Field;
use super::plan::{Rule, VirtualHost};
use super::selector::{Path, Place, Test};

struct Product {
    /// The kinds of object that own its rules.
    kinds: &'static [&'static str],
    /// For the ForwardedHeaders filter.
    style: &'static str,
    lost_defaults: &'static str,
}

const ENVOY: &str = "Envoy";

const PRODUCTS: [Product; 5] = [
    Product {
        kinds: &["Ingress"],
        style: "IngressNginx",
        lost_defaults: "the defaults that ingress-nginx's ConfigMap can change are not carried over: only annotations \
            limit bodies (it was 1 MiB) and pauses (60 s), a chunked upload stays chunked, headers with `_` pass, no \
            HSTS header is added, and a redirect to HTTPS keeps a final slash",
    },
    Product {
        kinds: &["VirtualServer"],
        style: "Nginx",
        lost_defaults: "the defaults that NGINX's ConfigMap can change are not carried over: bodies (it was 1 MiB) and \
            pauses (60 s) have no limit, a chunked upload stays chunked, and headers with `_` pass",
    },
    Product {
        kinds: &["ApisixRoute"],
        style: "Nginx",
        lost_defaults: "APISIX's defaults are not carried over: pauses (it was 60 s) have no limit, and a chunked upload \
            stays chunked",
    },
    Product {
        kinds: &["HTTPProxy"],
        style: ENVOY,
        lost_defaults: "Contour's defaults are not carried over: only `timeoutPolicy` limits a response (it was 15 s), \
            `//` in a path is not merged, nothing is compressed, and X-Request-Start is not set",
    },
    Product {
        kinds: &["VirtualService", "DestinationRule", "Gateway"],
        style: ENVOY,
        lost_defaults: "the mesh's defaults are not carried over: there is no mutual TLS, calls between pods get no \
            X-Request-ID or trace headers, and without `retries` no gRPC status is retried and an idempotent request \
            is sent again once if its connection breaks",
    },
];

/// With `portable` the rules get nothing that only ExtendedHTTPRoute has, and a note says so.
pub fn apply_defaults(virtual_hosts: &mut [VirtualHost<'_>], portable: bool) {
    for product in &PRODUCTS {
        let is_own = |rule: &Rule<'_>| product.kinds.contains(&rule.owner.kind.as_str());
        let Some(first) = virtual_hosts.iter().flat_map(|vhost| &vhost.rules).find(|rule| is_own(rule)) else {
            continue;
        };
        // A product's notes go at its first object.
        let place = first.owner.get("kind");
        place.note(product.lost_defaults);
        if portable {
            place.note(
                "with --portable, backends get no X-Real-IP, X-Forwarded-Host or X-Request-ID, X-Forwarded-For starts \
                 with what the client sent, paths are not decoded, and redirects keep the query",
            );
        }
        for vhost in virtual_hosts.iter_mut() {
            for rule in vhost.rules.iter_mut().filter(|rule| is_own(rule)) {
                if portable {
                    keep_queries(rule);
                } else if vhost.parent.is_gateway() {
                    carry_over(product, rule);
                }
                note_comparisons(product, rule, &place);
            }
        }
    }
}

fn carry_over(product: &Product, rule: &mut Rule<'_>) {
    if !rule.action.backends.is_empty() || rule.action.has_filter("ExternalAuth") {
        let filter = json!({"type": "ForwardedHeaders", "forwardedHeaders": {"style": product.style}});
        rule.action.filters.insert(0, filter);
    }
    if product.style == ENVOY {
        return;
    }
    rule.selector.decoded = true;
    for filter in rule.action.all_filters_mut() {
        for place in ["/urlRewrite/path/replaceRegex", "/requestRedirect/path/replaceRegex"] {
            if let Some(rewrite) = filter.pointer_mut(place) {
                rewrite["decoded"] = true.into();
            }
        }
    }
    if matches!(&rule.selector.path, Path::Regex(source) if !source.is_ascii() || source.contains([' ', '%'])) {
        rule.origin.warn("its pattern now sees spaces, `%` and non-ASCII characters escaped, as in /caf%C3%A9");
    }
}

fn keep_queries(rule: &mut Rule<'_>) {
    for filter in &mut rule.action.filters {
        if let Some(redirect) = filter.get_mut("requestRedirect").and_then(|it| it.as_object_mut()) {
            redirect.retain(|field, value| field != "query" || *value != "");
        }
    }
}

fn note_comparisons(product: &Product, rule: &Rule<'_>, place: &Field<'_>) {
    let denies = matches!(rule.action.status(), Some(401 | 403));
    if denies || rule.action.has_filter("ExternalAuth") || !rule.selector.sources.is_empty() {
        place.note("a path that a backend could take for a guarded one, such as /admin;x for /admin, now gets 400");
    }
    for check in &rule.selector.checks {
        if check.place == Place::Query {
            place.note("the names and values of query parameters are now compared after decoding");
        }
        if check.place != Place::Header && product.style != ENVOY {
            place.note("the names of cookies and query parameters are now case-sensitive");
        }
        if matches!(&check.test, Test::Regex(source) if source.contains(r"\d") || source.contains(r"\w")) {
            place.note(r"\d and \w now match the digits and letters of every script");
        }
    }
}
