//! Each filter, as the client and the backend see it.

use nodeway_tests::{Request, Rig, control, eventually, route};

use super::{every_way, rig_with};

/// One rule for `/old`, which sends to `app` through these filters.
fn filtered(filters: &str) -> String {
    route(&format!(
        "- {{matches: [{{path: {{value: /old}}}}], filters: [{filters}], backendRefs: [{{name: app, port: 80}}]}}"
    ))
}

const EDIT: &str = "{set: [{name: X-Set, value: new}], add: [{name: X-Add, value: '2'}], remove: [x-gone]}";

#[test]
fn request_headers_are_set_added_and_removed() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&filtered(&format!("{{type: RequestHeaderModifier, requestHeaderModifier: {EDIT}}}")));
    for reply in every_way(&clients, Request::get("/old").headers(&["x-set: a", "x-set: b", "x-add: 1", "X-Gone: 1"])) {
        let seen = reply.echo().headers;
        assert_eq!(["x-set", "x-add", "x-gone"].map(|name| seen.all(name)), [&["new"][..], &["1", "2"], &[]]);
    }
}

#[test]
fn response_headers_are_set_added_and_removed() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&filtered(&format!("{{type: ResponseHeaderModifier, responseHeaderModifier: {EDIT}}}")));
    let respond = |request: Request, line| request.header(control::RESPOND, line);
    for reply in every_way(&clients, ["x-set: a", "x-add: 1", "X-Gone: 1"].into_iter().fold("/old".into(), respond)) {
        assert_eq!(["x-set", "x-add", "x-gone"].map(|name| reply.headers.all(name)), [&["new"][..], &["1", "2"], &[]]);
    }
}

#[test]
fn the_filters_of_a_backend_run_after_those_of_its_rule_and_for_it_alone() {
    let (rig, [pod, _]) = rig_with(&["a", "b"]);
    rig.start(&route(
        "
        - filters:
            - {type: QueryParamModifier, queryParamModifier: {add: [{name: by, value: the rule}]}}
            - {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: by, value: rule}]}}
          backendRefs:
            - {name: a, port: 80}
            - name: b
              port: 80
              filters:
                - {type: QueryParamModifier, queryParamModifier: {rename: [{name: by, to: b}]}}
                - {type: ResponseHeaderModifier, responseHeaderModifier: {add: [{name: only, value: b}]}}",
    ));
    for (service, target, only) in [("a", "/?x=%7e&by=the%20rule", None), ("b", "/?x=%7e&b=the%20rule", Some("b"))] {
        let reply = nodeway_tests::wait_for(service, || Some(pod.get("/?x=%7e")).filter(|it| it.service() == service));
        assert_eq!((&*reply.echo().target, reply.header("by"), reply.header("only")), (target, Some("rule"), only));
    }
}

#[test]
fn every_query_action_is_read_from_a_route() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&filtered(
        "{type: QueryParamModifier, queryParamModifier: {set: [{name: a, value: 007}], add: [{name: b, value: 'x&y=#'}], \
         addIfAbsent: [{name: c, value: true}], rename: [{name: old, to: new}], remove: [d]}}",
    ));
    for reply in every_way(&clients, "/old?a=1&old=%7e+&d&a=2&z=%zz") {
        assert_eq!(reply.echo().target, "/old?a=007&new=%7e+&z=%zz&b=x%26y%3D%23&c=true");
    }
}

#[test]
fn a_rewrite_changes_the_host_and_the_path_for_either_kind_of_backend() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&route(
        "
        - matches: [{path: {value: /a}}, {path: {value: /b/c}}]
          filters: [{type: URLRewrite, urlRewrite: {hostname: new.test, path: {type: ReplacePrefixMatch, replacePrefixMatch: /new}}}]
          backendRefs: [{name: app, port: 80}]
        - filters: [{type: URLRewrite, urlRewrite: {hostname: new.test, path: {type: ReplaceFullPath, replaceFullPath: /new/x}}}]
          backendRefs: [{name: app, port: 81}]",
    ));
    for target in ["/a/x?q", "/b/c/x?q", "/other?q"] {
        for echo in every_way(&clients, target).iter().map(|reply| reply.echo()) {
            assert_eq!((&*echo.host, &*echo.target), ("new.test", "/new/x?q"));
        }
    }
}

#[test]
fn a_redirect_needs_no_backend_and_names_the_port_that_was_dialled() {
    let (rig, [pod, outsider]) = rig_with(&[]);
    rig.start(&route(
        "
        - filters:
            - {type: RequestRedirect, requestRedirect: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /new}}}
            - {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: cache-control, value: no-store}]}}",
    ));
    for (client, location) in [(pod, "http://web/new/x?q"), (outsider, "http://web:8000/new/x?q")] {
        for reply in every_way(&[client], Request::post("/x?q", "unread")) {
            assert_eq!((reply.status, reply.header("location")), (302, Some(location)));
            assert_eq!(reply.header("cache-control"), Some("no-store"));
        }
    }
}

#[test]
fn a_redirect_has_any_of_five_codes() {
    let (rig, clients) = rig_with(&[]);
    let codes = [301, 302, 303, 307, 308];
    let rule = |code| {
        let filter = format!(
            "{{type: RequestRedirect, requestRedirect: {{scheme: https, hostname: b.test, statusCode: {code}}}}}"
        );
        format!("- {{matches: [{{path: {{value: /{code}}}}}], filters: [{filter}]}}\n")
    };
    rig.start(&route(&codes.map(rule).concat()));
    for code in codes {
        for reply in every_way(&clients, &*format!("/{code}")) {
            assert_eq!((reply.status, reply.header("location")), (code, Some(&*format!("https://b.test/{code}"))));
        }
    }
}

#[test]
fn cors_answers_preflights_itself_and_marks_responses() {
    let (rig, clients) = rig_with(&["app"]);
    rig.start(&filtered(
        "{type: CORS, cors: {allowOrigins: ['https://*.a.test'], allowMethods: [PUT], allowCredentials: true}}",
    ));
    for (origin, allowed) in [("https://x.a.test", true), ("https://b.test", false)] {
        let preflight = Request::new("OPTIONS", "/old").headers(&["Access-Control-Request-Method: PUT"]);
        for reply in every_way(&clients, preflight.header("Origin", origin)) {
            assert_eq!((reply.status, reply.service()), (204, ""));
            let granted =
                ["allow-origin", "allow-methods", "max-age"].map(|it| reply.header(&format!("access-control-{it}")));
            assert_eq!(granted, [origin, "PUT", "5"].map(|value| allowed.then_some(value)));
        }
        for reply in every_way(&clients, Request::get("/old").header("Origin", origin)) {
            assert_eq!(
                (reply.service(), reply.header("access-control-allow-origin")),
                ("app", allowed.then_some(origin))
            );
        }
    }
}

#[test]
fn a_browser_may_read_the_error_of_a_rule_with_cors() {
    let (rig, clients) = rig_with(&[]);
    rig.service("app", 0);
    rig.start(&filtered("{type: CORS, cors: {allowOrigins: ['*']}}"));
    for reply in every_way(&clients, Request::get("/old").header("Origin", "https://a.test")) {
        assert_eq!((reply.status, reply.header("access-control-allow-origin")), (503, Some("https://a.test")));
    }
}

fn mirror(service: &str, share: &str) -> String {
    format!("{{type: RequestMirror, requestMirror: {{backendRef: {{name: {service}, port: 80}}, {share}}}}}")
}

#[test]
fn each_mirror_gets_the_filtered_request_with_its_body() {
    let (rig, clients) = rig_with(&["app"]);
    let copies = ["one", "two"].map(|name| rig.service(name, 0).add_backend());
    let edit = format!("{{type: RequestHeaderModifier, requestHeaderModifier: {EDIT}}}");
    rig.start(&filtered(&[edit, mirror("one", ""), mirror("two", "")].join(", ")));
    for reply in every_way(&clients, Request::post("/old?q", "hello")) {
        assert_eq!((reply.service(), &*reply.echo().body), ("app", "hello"));
    }
    for backend in copies {
        eventually("every copy arrives", || backend.seen().len() == 4);
        for echo in backend.seen() {
            assert_eq!((&*echo.target, &*echo.body, echo.header("x-set")), ("/old?q", "hello", Some("new")));
        }
    }
}

#[test]
fn a_mirror_that_is_slow_dead_or_missing_does_not_touch_the_answer() {
    let (rig, clients) = rig_with(&["app"]);
    rig.service("slow", 0).add_backend().drop_syns();
    rig.service("dead", 0).add_backend().stop();
    rig.start(&filtered(&["slow", "dead", "missing"].map(|name| mirror(name, "")).join(", ")));
    for reply in every_way(&clients, Request::post("/old", vec![b'x'; 1 << 20])) {
        assert_eq!((reply.service(), reply.echo().body_bytes), ("app", 1 << 20));
    }
}

#[test]
fn a_mirror_copies_its_percent_or_fraction() {
    let rig = Rig::new();
    rig.service("app", 1);
    let shares = [
        ("none", "percent: 0"),
        ("fifth", "percent: 20"),
        ("most", "fraction: {numerator: 3, denominator: 4}"),
        ("all", ""),
    ];
    let [none, fifth, most, all] = shares.map(|(name, _)| rig.service(name, 0).add_backend());
    rig.start(&filtered(&shares.map(|(name, share)| mirror(name, share)).join(", ")));
    let mut connection = rig.outsider().connect();
    for sent in 1..=400 {
        assert_eq!(connection.get("/old").service(), "app");
        // Copies are dropped if they pile up.
        eventually("the copy arrives", || all.requests() == sent);
    }
    // Each bound is six standard deviations from the mean.
    eventually("the copies arrive", || fifth.requests() >= 32 && most.requests() >= 248);
    let counts = [&none, &fifth, &most].map(|backend| backend.requests());
    assert!(counts[0] == 0 && counts[1] <= 128 && counts[2] <= 352, "{counts:?}");
}
