use std::time::Duration;

use super::*;

fn cors(origins: &[&str], others: [&str; 3], allow_credentials: bool) -> Filter {
    let [allow_methods, allow_headers, expose_headers] =
        others.map(|it| it.split_whitespace().map(String::from).collect());
    let allow_origins = origins.iter().map(|&origin| origin.into()).collect();
    let max_age = Duration::from_secs(60);
    Filter::Cors(Arc::new(Cors {
        allow_origins,
        allow_origin_pattern: None,
        allow_methods,
        allow_headers,
        expose_headers,
        allow_credentials,
        max_age,
    }))
}

/// The fields of the router's own answer to OPTIONS, once the response filters have run, without their common prefix.
fn options(filter: &Filter, headers: &[&str]) -> Option<Vec<String>> {
    let mut head = get("/", headers);
    head.method = http::Method::OPTIONS;
    let Flow::Answer(mut answer) = run(filter, "/", &mut head).unwrap() else { return None };
    assert_eq!(answer.status(), 204);
    filter.edit_response(head.headers.get("origin"), answer.headers_mut());
    Some(fields(answer.headers()).iter().filter_map(|it| Some(it.strip_prefix("access-control-")?.into())).collect())
}

fn response(filter: &Filter, origin: Option<&str>, from_backend: &[&str]) -> Vec<String> {
    let mut headers = get("/", from_backend).headers;
    filter.edit_response(origin.map(|origin| origin.parse().unwrap()).as_ref(), &mut headers);
    fields(&headers)
}

const PREFLIGHT: [&str; 3] =
    ["origin: https://a.test", "access-control-request-method: PUT", "access-control-request-headers: x-a,x-b"];

#[test]
fn a_preflight_is_answered_with_what_is_configured() {
    assert_eq!(
        options(&cors(&["https://a.test"], ["GET POST", "x-c", "x-d x-e"], true), &PREFLIGHT).unwrap(),
        [
            "allow-credentials: true",
            "allow-headers: x-c",
            "allow-methods: GET, POST",
            "allow-origin: https://a.test",
            "expose-headers: x-d, x-e",
            "max-age: 60"
        ]
    );
}

#[test]
fn wildcards_echo_what_the_preflight_asked_for() {
    let filter = cors(&["*"], ["*", "*", ""], false);
    let granted = ["allow-headers: x-a,x-b", "allow-methods: PUT", "allow-origin: https://a.test", "max-age: 60"];
    assert_eq!(options(&filter, &PREFLIGHT).unwrap(), granted);
    assert_eq!(options(&filter, &PREFLIGHT[..2]).unwrap(), granted[1..]);
}

#[test]
fn a_preflight_from_another_origin_is_granted_nothing() {
    assert_eq!(options(&cors(&["https://b.test"], ["*", "*", "*"], true), &PREFLIGHT), Some(vec![]));
}

#[test]
fn other_requests_go_on_to_the_backend() {
    let filter = cors(&["*"], ["*", "*", ""], false);
    assert_eq!((options(&filter, &PREFLIGHT[..1]), options(&filter, &PREFLIGHT[1..])), (None, None));
    assert!(matches!(run(&filter, "/", &mut get("/", &PREFLIGHT)), Ok(Flow::Continue)));
}

#[test]
fn an_origin_matches_by_scheme_host_and_port() {
    let filter = cors(&["https://a.test:443", "https://*.b.test", "http://*:8080"], [""; 3], false);
    let allowed =
        |origin| response(&filter, Some(origin), &[]).contains(&format!("access-control-allow-origin: {origin}"));
    for origin in ["https://a.test", "https://A.test", "https://x.b.test", "https://x.y.b.test", "http://any:8080"] {
        assert!(allowed(origin), "{origin}");
    }
    for origin in
        ["http://a.test", "https://a.test:8443", "https://b.test", "https://xb.test", "https://x/.b.test", "null"]
    {
        assert!(!allowed(origin), "{origin}");
    }
}

#[test]
fn the_filter_overrules_the_backend_and_responses_vary_by_origin() {
    let filter = cors(&["https://a.test"], [""; 3], false);
    let backend = ["access-control-allow-origin: *", "access-control-allow-credentials: true", "vary: Accept"];
    let shared = ["access-control-allow-origin: https://a.test", "vary: Accept", "vary: Origin"];
    assert_eq!(response(&filter, Some("https://a.test"), &backend), shared);
    assert_eq!(response(&filter, Some("https://b.test"), &backend), shared[1..]);
    assert_eq!(response(&filter, None, &["vary: accept, origin"]), ["vary: accept, origin"]);
}

#[test]
fn with_credentials_exposed_headers_are_named_one_by_one() {
    for (credentials, exposed) in [(false, "*"), (true, "x-a, vary")] {
        let fields = response(&cors(&["*"], ["", "", "*"], credentials), Some("https://a.test"), &["x-a: 1"]);
        assert!(fields.contains(&format!("access-control-expose-headers: {exposed}")), "{fields:?}");
    }
}
