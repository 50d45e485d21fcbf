//! What a route may say, and what it is told when it says something else.

use std::time::Duration;

use super::*;
use crate::routing::{PathMatch, RequestView, ValueTest};

#[test]
fn unquoted_values_are_read_as_typed() {
    let route = valid_route(&route_with(
        "{matches: [{cookies: [{name: a, type: List, values: [007, 1.10, True, no, 0x1F, null]}]}]}",
    ));
    let ValueTest::List(values) = &route.spec.rules[0].matches[0].conditions().next().unwrap().test else {
        panic!("not a list")
    };
    assert_eq!(values.join(" "), "007 0x1F 1.10 True no null");
}

#[test]
fn a_match_takes_the_method_that_it_names() {
    for name in ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"] {
        let route = valid_route(&route_with(&format!("{{matches: [{{method: {name}}}]}}")));
        let (head, ()) = http::Request::builder().method(name).body(()).unwrap().into_parts();
        let matcher = &route.spec.rules[0].matches[0];
        assert!(
            matcher.matches(&RequestView::new(&head, [10, 0, 0, 1].into())) && !matcher.has_no_condition(),
            "{name}"
        );
    }
}

#[test]
fn an_entry_with_an_empty_name_is_ignored() {
    let entries = "[{name: '', value: x}, {name: a, value: y}]";
    let route = valid_route(&route_with(&format!(
        "{{matches: [{{headers: {entries}, cookies: {entries}, queryParams: {entries}}}]}}"
    )));
    let matcher = &route.spec.rules[0].matches[0];
    let names: Vec<_> = matcher.conditions().map(|condition| condition.name.to_string()).collect();
    assert_eq!(names, ["header a", "cookie a", "query parameter a"]);
}

#[test]
fn a_list_takes_up_to_1024_values() {
    let list = |count| {
        let values: Vec<_> = (0..count).map(|n: u32| n.to_string()).collect();
        route_with(&format!("{{matches: [{{cookies: [{{name: a, type: List, values: [{}]}}]}}]}}", values.join(", ")))
    };
    valid(&list(1024));
    assert_invalid(&list(1025), "a List takes 1 to 1024 values, and this has 1025");
    assert_invalid(&list(0), "this has 0");
}

#[test]
fn a_bad_match_makes_the_route_invalid_and_never_wider() {
    for (matcher, wanted) in [
        (
            "{cookies: [{name: a, type: Regex, value: b}]}",
            "type: unknown value `Regex`; did you mean `RegularExpression`?",
        ),
        ("{cookies: [{name: a, type: Lsit, values: [b]}]}", "did you mean `List`?"),
        ("{cookies: [{name: a, type: RegularExpression, value: '(?=b)'}]}", "cookies[0].value"),
        ("{cookies: [{name: a}]}", "value: is required for type Exact"),
        ("{cookies: [{name: a, value: null}]}", "value: is required for type Exact"),
        ("{cookies: [{value: a}]}", "name: is required"),
        ("{cookies: [{nmae: a, value: b}]}", "did you mean `name`?"),
        ("{cookies: [{name: a, vlaue: b}]}", "did you mean `value`?"),
        ("{cookies: [{name: a, value: [b]}]}", "must be text, not a list"),
        ("{cookies: [{name: a, values: [b]}]}", "is only for `type: List`"),
        ("{cookies: [{name: a, type: List, value: b}]}", "a List takes `values`"),
        ("{cookies: [{name: a, type: Present, value: b}]}", "Present takes no value"),
        ("{cookies: [{name: a, value: b, invert: maybe}]}", "must be true or false"),
        ("{cookies: [{name: a=b, value: b}]}", "not a cookie name"),
        ("{cookies: {name: a, value: b}}", "must be a list, not a mapping"),
        ("{cookies: [a]}", "must be a mapping"),
        ("{headers: [{name: 'a b', value: c}]}", "not a header name"),
        ("{queryParams: [{name: a, type: GreaterThan, value: 1e3}]}", "not a number"),
        ("{sourceCIDRs: [10.0.0.0/33]}", "not an address range"),
        ("{sourceCidrs: [10.0.0.0/8]}", "did you mean `sourceCIDRs`?"),
        ("{method: get}", "did you mean `GET`?"),
        ("{path: {type: Prefix, value: /a}}", "did you mean `PathPrefix`?"),
        ("{path: {value: shop}}", "must start with `/`"),
        ("{path: {value: '/a?b'}}", "write it as %3F"),
        ("{path: {value: '/a%2'}}", "two hex digits"),
        ("{path: {value: /a/%2e%2E/b}}", "resolved before matching"),
        ("{path: /a}", "must be a mapping"),
        ("null", "must be a mapping, but is empty"),
    ] {
        assert_invalid(&route_with(&format!("{{matches: [{matcher}]}}")), wanted);
    }
}

#[test]
fn an_invalid_filter_makes_the_route_invalid() {
    let query = |edit: &str| format!("{{type: QueryParamModifier, queryParamModifier: {edit}}}");
    let headers = |edit: &str| format!("{{type: RequestHeaderModifier, requestHeaderModifier: {edit}}}");
    let redirect = |to: &str| format!("{{type: RequestRedirect, requestRedirect: {to}}}");
    let mirror =
        |share: &str| format!("{{type: RequestMirror, requestMirror: {{backendRef: {{name: a, port: 80}}, {share}}}}}");
    let auth =
        |rest: &str| format!("{{type: ExternalAuth, externalAuth: {{backendRef: {{name: a, port: 80}}, {rest}}}}}");
    let direct = |response: &str| format!("{{type: DirectResponse, directResponse: {response}}}");
    let rate = |limit: &str| format!("{{type: RateLimit, rateLimit: {{{limit}}}}}");
    let fault = |settings: &str| format!("{{type: Fault, fault: {{{settings}}}}}");
    let seventeen: Vec<_> = (0..17).map(|n| format!("p{n}")).collect();
    for (filters, wanted) in [
        ("{type: Teleport}".to_owned(), "unknown value `Teleport`"),
        ("{type: URLRewrite}".to_owned(), "urlRewrite: is required"),
        ("{type: URLRewrite, urlRewrite: {}, cors: {}}".to_owned(), "belongs to another type"),
        ("{type: ExtensionRef, extensionRef: {group: a, kind: B, name: c}}".to_owned(), "not supported"),
        (auth("protocol: HTTP, grpc: {}"), "does not go with protocol HTTP"),
        (auth("protocol: GRPC, http: {}"), "does not go with protocol GRPC"),
        (auth("protocol: HTTP, http: {path: '/a?b'}"), "write it as %3F"),
        (auth("protocol: HTTP, http: {allowedResponseHeaders: [Content-Length]}"), "may not set Content-Length"),
        (auth("protocol: HTTP, http: {allowedResponseHeaders: [':authority']}"), "may not set :authority"),
        (auth("protocol: HTTP, http: {subrequest: {target: 'http://a/'}}"), "must start with `/`"),
        (auth("protocol: HTTP, http: {subrequest: {target: '/?a=$hots'}}"), "did you mean `host`?"),
        (auth("protocol: HTTP, http: {subrequest: {target: /, signIn: '/a b'}}"), "percent-encode"),
        (auth("protocol: HTTP, http: {subrequest: {target: /, host: a/b}}"), "not a host"),
        (auth("protocol: HTTP, http: {path: /a, subrequest: {target: /}}"), "cannot be given with"),
        (direct("{statusCode: 101}"), "from 200 to 599"),
        (direct("{statusCode: 204, body: a}"), "has none"),
        (direct(&format!("{{statusCode: 200, body: {}}}", "é".repeat(2049))), "up to 4096 bytes"),
        (direct(r#"{statusCode: 200, contentType: "a\r\nb: c"}"#), "line break"),
        (rate("requests: 0, per: 1s"), "at least 1"),
        (rate("requests: 1, per: 1s, burst: 0"), "at least 1"),
        (rate("requests: 1, per: 0s"), "longer than zero"),
        (rate("requests: 1, per: 1s, by: Header"), "is required with `by: Header`"),
        (rate("requests: 1, per: 1s, by: SourceIP, name: a"), "needs `by: Header`"),
        (rate("requests: 1, per: 1s, statusCode: 200"), "429 or 503"),
        ("{type: ConcurrencyLimit, concurrencyLimit: {requests: 0}}".to_owned(), "at least 1"),
        (fault(""), "needs `delay` or `abort`"),
        (fault("delay: {duration: 10m1s}"), "10m at most"),
        (fault("delay: {duration: 1s, percent: 101}"), "not a fraction"),
        (fault("abort: {statusCode: 500, grpcCode: 14}"), "needs one of"),
        (fault("abort: {statusCode: 101}"), "from 200 to 599"),
        (fault("abort: {grpcCode: 0}"), "from 1 to 16"),
        ("{type: CORS, cors: {allowOrigins: ['https://a.example/x']}}".to_owned(), "not an origin"),
        ("{type: CORS, cors: {allowMethods: [get]}}".to_owned(), "did you mean `GET`?"),
        (query("{set: [{name: a, value: b}], remove: [a]}"), "give each name one action"),
        (query("{add: [{name: a, value: b}, {name: a, value: c}]}"), "give each name one action"),
        (query(&format!("{{remove: [{}]}}", seventeen.join(", "))), "up to 16"),
        (query("{rename: [{name: a, to: ''}]}"), "new name"),
        (query("{remove: ['']}"), "needs the name"),
        (headers(r#"{set: [{name: a, value: "b\r\nc: d"}]}"#), "line break"),
        (headers("{remove: ['a:']}"), "not a header name"),
        ([headers("{}"), headers("{}")].join(", "), "may be given once"),
        (redirect("{statusCode: 200}"), "must be 301"),
        (redirect("{scheme: ftp}"), "unknown value `ftp`"),
        (redirect("{hostname: 'a.example:80'}"), "not a hostname"),
        (redirect("{port: 0}"), "from 1 to 65535"),
        (redirect("{path: {type: ReplaceFullPath}}"), "replaceFullPath: is required"),
        (redirect("{path: {type: ReplaceFullPath, replacePrefixMatch: /}}"), "does not go with"),
        (redirect("{}") + ", {type: URLRewrite, urlRewrite: {}}", "exclude each other"),
        (mirror("percent: 101"), "not a fraction"),
        (mirror("fraction: {numerator: 0, denominator: 0}"), "not a fraction"),
        (mirror("percent: 1, fraction: {numerator: 1}"), "keep one"),
    ] {
        assert_invalid(&route_with(&format!("{{filters: [{filters}]}}")), wanted);
        assert_invalid(&route_with(&format!("{{backendRefs: [{{name: a, port: 80, filters: [{filters}]}}]}}")), wanted);
    }
}

#[test]
fn a_rule_that_contradicts_itself_or_the_api_is_invalid() {
    let strip = "{type: URLRewrite, urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}}";
    for (rule, wanted) in [
        (
            &*format!("{{matches: [{{path: {{type: Exact}}}}], filters: [{strip}]}}"),
            "needs the rule to match by PathPrefix",
        ),
        (
            "{filters: [{type: RequestRedirect, requestRedirect: {}}], backendRefs: [{name: a, port: 80}]}",
            "cannot have backends",
        ),
        ("{backendRefs: [{name: a}]}", "port: is required for a Service"),
        ("{backendRefs: [{name: a, port: 65536}]}", "must be a whole number"),
        ("{backendRefs: [{name: a, port: '80'}]}", "not the quoted text"),
        ("{backendRefs: [{name: a, port: 80, weight: -1}]}", "must be a whole number"),
        ("{backendRefs: [{name: a, port: 80, weight: 1000001}]}", "from 0 to 1000000"),
        ("{timeouts: {request: 1.5s}}", "not a duration"),
        ("{timeouts: {request: 10}}", "not a duration"),
        ("{timeouts: {request: 1s, backendRequest: 2s}}", "cannot be longer"),
        ("{retry: {codes: [200]}}", "from 400 to 599"),
        ("{name: a}, {name: a}", "another rule has this name"),
    ] {
        assert_invalid(&route_with(rule), wanted);
    }
    assert_invalid(&manifest(Kind::HttpRoute, "r", "spec: {hostnames: ['a.*.example']}"), "wildcard");
    assert_invalid(&manifest(Kind::HttpRoute, "r, namepsace: a", "spec: {}"), "did you mean `namespace`?");
    assert_invalid(&manifest(Kind::HttpRoute, "r", "sepc: {}"), "did you mean `spec`?");
}

#[test]
fn defaults_are_those_of_the_api_server() {
    let route =
        valid_route(&manifest(Kind::HttpRoute, "r", "spec: {useDefaultGateways: None, hostnames: [Shop.Example]}"));
    assert_eq!(
        (&*route.meta.key.namespace, route.meta.created, &*route.spec.hostnames[0]),
        ("default", i64::MAX, "shop.example")
    );
    assert!(matches!(route.spec.rules[0].matches[0].path, PathMatch::Prefix(_)));

    let rule = "{backendRefs: [{name: a, port: 80}], retry: {}, timeouts: {request: 0s, backendRequest: 1h2m3s4ms}}";
    let route = valid_route(&route_with(rule));
    let rule = &route.spec.rules[0];
    assert_eq!(
        (rule.options.priority, rule.backends[0].weight, rule.options.retry.as_ref().unwrap().attempts),
        (0, 1, 1)
    );
    assert_eq!(
        (rule.options.timeouts.request, rule.options.timeouts.backend_request),
        (None, Some(Duration::from_millis(3_723_004)))
    );
}

#[test]
fn of_header_edits_with_one_name_the_first_counts() {
    let edit = "{set: [{name: X-A, value: Zürich}, {name: x-a, value: second}]}";
    let route = valid_route(&route_with(&format!(
        "{{filters: [{{type: ResponseHeaderModifier, responseHeaderModifier: {edit}}}]}}"
    )));
    let RouteFilter::Ready(filter) = &route.spec.rules[0].options.filters[0] else { panic!("another filter") };
    let mut headers = http::HeaderMap::new();
    filter.edit_response(None, &mut headers);
    assert_eq!(Vec::from_iter(headers.values()), ["Zürich"]);
}

#[test]
fn a_grpc_route_takes_only_what_grpc_has() {
    let route = |rule: &str| manifest(Kind::GrpcRoute, "r", &format!("spec: {{rules: [{rule}]}}"));
    assert_invalid(&route("{matches: [{method: {}}]}"), "needs `service`, `method` or both");
    assert_invalid(&route("{matches: [{method: {service: a/b}}]}"), "not a gRPC name");
    assert_invalid(&route("{matches: [{method: {type: RegularExpression, service: 'a)|(b'}}]}"), "matches[0].method");
    assert_invalid(&route("{matches: [{path: {value: /}}]}"), "unknown field");
    assert_invalid(&route("{filters: [{type: URLRewrite, urlRewrite: {}}]}"), "a GRPCRoute takes");
}

#[test]
fn every_upstream_field_of_a_gateway_is_known() {
    let tls =
        "tls: {mode: Terminate, certificateRefs: [{group: '', kind: Secret, name: a, namespace: b}], options: {a: b}}";
    let allowed =
        "allowedRoutes: {kinds: [{group: a, kind: B}], namespaces: {from: Selector, selector: {matchLabels: {a: b}}}}";
    let spec = format!(
        "spec: {{gatewayClassName: a, defaultScope: None, allowedListeners: {{namespaces: {{from: Same}}}},
         addresses: [{{type: IPAddress, value: 10.0.0.1, routability: Cluster}}], tls: {{backend: {{}}, frontend: {{}}}},
         infrastructure: {{labels: {{a: b}}, annotations: {{a: b}}, parametersRef: {{}}}},
         listeners: [{{name: a, hostname: a.example, port: 443, protocol: HTTPS, filters: {{requests: []}}, {tls}, {allowed}}}]}}"
    );
    valid(&manifest(Kind::Gateway, "edge", &spec));
    valid(&manifest(Kind::GatewayClass, "a", "spec: {controllerName: a/b, description: c, parametersRef: {}}"));
}

#[test]
fn the_schemas_describe_every_field() {
    fn undescribed(schema: &serde_json::Value, found: &mut Vec<String>) {
        let fields = schema.get("properties").and_then(|fields| fields.as_object()).into_iter().flatten();
        found.extend(fields.filter(|(_, field)| field.get("description").is_none()).map(|(name, _)| name.clone()));
        let definitions = schema.get("$defs").and_then(|all| all.as_object()).into_iter().flatten();
        definitions.for_each(|(_, definition)| undescribed(definition, found));
    }
    for schema in [schemars::schema_for!(schema::HttpRouteSpec), schemars::schema_for!(schema::SessionPolicySpec)] {
        let mut found = Vec::new();
        undescribed(schema.as_value(), &mut found);
        assert!(schema.get("$defs").is_some() && found.is_empty(), "{found:?}");
    }
}

#[test]
fn a_repeated_extension_ref_is_only_unsupported() {
    let filter = "{type: ExtensionRef, extensionRef: {group: a, kind: B, name: c}}";
    let spec = format!("{{parentRefs: [{{name: edge}}], rules: [{{filters: [{filter}, {filter}]}}]}}");
    let yaml =
        format!("{{apiVersion: gateway.networking.k8s.io/v1, kind: HTTPRoute, metadata: {{name: a}}, spec: {spec}}}");
    let errors = parse(&yaml).errors;
    assert!(errors.len() == 2 && errors.iter().all(|error| error.contains("not supported")), "{errors:?}");
}
