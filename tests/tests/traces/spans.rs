//! Which requests get spans, and what those hold.

use nodeway_tests::{Request, Rig, control, route, route_to};

use super::*;

#[test]
fn a_sampled_request_gets_a_server_span_and_a_client_span_between_caller_and_backend() {
    let rig = Rig::new();
    let backend = rig.service("app", 1).backends().remove(0);
    let collector = Collector::new(&rig, "otel");
    let [pod, outsider] = rig.both();
    rig.write(&route(
        "- {name: items, matches: [{path: {value: /items}}], backendRefs: [{name: app, port: 80}], \
         sessionPersistence: {sessionName: id}}",
    ));
    let router = collector.router(&rig).env("OTEL_RESOURCE_ATTRIBUTES", "team=a%20b").start();

    let request = |trace| Request::get("/items/7?a=b").headers(&[&traceparent(trace, "01"), "tracestate: a=b"]);
    let replies = [pod.host("shop.test").send(request(1)), outsider.host("shop.test").h2().send(request(2))];
    for (reply, (trace, version, gateway)) in replies.iter().zip([(1, "1.1", ""), (2, "2", "default/edge")]) {
        let [server, client] = <[_; 2]>::try_from(collector.numbered(trace)).unwrap();
        assert_eq!((server.kind, &*server.parent, &*server.name), (SERVER, CALLERS_SPAN, "GET /items/*"));
        assert_eq!((client.kind, &client.parent, &*client.name), (CLIENT, &server.id, "GET"));
        assert_eq!(reply.echo().headers.all("traceparent"), [client.context()]);
        assert_eq!(reply.echo().header("tracestate"), Some("a=b"));
        assert!([server.times[0], client.times[0], client.times[1], server.times[1]].is_sorted());
        assert!(!server.is_error && !client.is_error);
        server.has(&[("service.name", "nodeway"), ("k8s.node.name", "node-a"), ("team", "a b")]);
        server.has(&[("http.request.method", "GET"), ("url.path", "/items/7"), ("url.scheme", "http")]);
        server.has(&[("server.address", "shop.test"), ("http.response.status_code", "200")]);
        server.has(&[("network.protocol.version", version), ("nodeway.gateway", gateway)]);
        server.has(&[("nodeway.route", "default/web"), ("nodeway.rule", "items"), ("nodeway.pod", &backend.name)]);
        server.has(&[("nodeway.backend", "default/app:80"), ("nodeway.session", "issued")]);
        client.has(&[("url.full", "http://shop.test/items/7"), ("network.peer.address", &backend.ip.to_string())]);
    }
    nodeway_tests::eventually("they are counted", || router.metric("nodeway_spans_total", &["exported"]) == 4.0);
}

#[test]
fn the_headers_of_a_request_that_is_not_sampled_pass_untouched() {
    let rig = Rig::new();
    rig.service("app", 1);
    let collector = Collector::new(&rig, "otel");
    rig.write(&route_to("app"));
    let passes = |line: &str| {
        let echo = rig.outsider().get_with("/", &[line, "tracestate: a=b"]).echo();
        let seen: Vec<_> = echo.headers.lines().into_iter().filter(|line| line.starts_with("trace")).collect();
        assert_eq!(seen, [line, "tracestate: a=b"]);
    };
    let off = rig.router().start();
    passes(&traceparent(1, "01"));
    off.kill();

    collector.router(&rig).start();
    passes(&traceparent(2, "00"));
    passes(&traceparent(0, "01"));
    assert_eq!(rig.outsider().get("/").echo().header("traceparent"), None);
    rig.outsider().get_with("/", &[&traceparent(3, "01")]);
    assert_eq!(collector.numbered(3).len(), collector.spans().len());
}

#[test]
fn a_sampler_starts_a_trace_that_the_access_log_names() {
    let rig = Rig::new();
    rig.service("app", 1);
    let collector = Collector::new(&rig, "otel");
    rig.write(&route_to("app"));
    let router = collector.router(&rig).env("OTEL_TRACES_SAMPLER", "always_on").switch("--access-log").start();
    let echo = rig.outsider().get_with("/", &["traceparent: invalid", "tracestate: a=b"]).echo();
    let spans = collector.trace(&echo.header("traceparent").unwrap()[3..35]);
    assert_eq!((&*spans[0].parent, echo.header("tracestate")), ("", None));
    router.wait_for_log(&format!("\"trace_id\":\"{}\"", spans[0].trace));
}

#[test]
fn each_try_is_a_span_and_a_failure_is_an_error() {
    let rig = Rig::new();
    let app = rig.service("app", 1).backends().remove(0);
    rig.service("dead", 1).backends()[0].refuse();
    let collector = Collector::new(&rig, "otel");
    rig.write(&route(
        "- {matches: [{path: {value: /app}}], backendRefs: [{name: app, port: 80}], retry: {codes: [503], attempts: 1}}\n\
         - {matches: [{path: {value: /dead}}], backendRefs: [{name: dead, port: 80}]}",
    ));
    collector.router(&rig).start();
    let spans_of = |trace, request: Request| {
        rig.outsider().send(request.headers(&[&traceparent(trace, "01")]));
        collector.numbered(trace)
    };
    let errors = |spans: &[Span]| spans.iter().map(|span| span.is_error).collect::<Vec<_>>();

    let retried = spans_of(1, Request::get("/app").header(control::STATUS, 503));
    assert_eq!(errors(&retried), [true; 3]);
    let seen: Vec<_> = app.seen().iter().map(|echo| echo.header("traceparent").unwrap().to_owned()).collect();
    assert_eq!(seen, [retried[1].context(), retried[2].context()]);
    assert!(retried[1].id != retried[2].id && retried[1].times[1] <= retried[2].times[0]);
    retried[2].has(&[("http.request.resend_count", "1"), ("error.type", "503")]);

    assert_eq!(errors(&spans_of(2, Request::get("/app").header(control::STATUS, 404))), [false, true]);
    let refused = spans_of(3, Request::get("/dead"));
    assert_eq!(errors(&refused), [true; 2]);
    refused[0].has(&[("error.type", "connect-failed")]);
    refused[1].has(&[("error.type", "connect-failed"), ("http.response.status_code", "")]);

    let unrouted = spans_of(4, Request::new("BREW", "/other"));
    assert_eq!((errors(&unrouted), &*unrouted[0].name), (vec![false], "HTTP"));
    unrouted[0].has(&[("nodeway.error", "no-route"), ("http.request.method", "_OTHER")]);
}

#[test]
fn a_filter_that_removes_traceparent_has_the_last_word() {
    let rig = Rig::new();
    rig.service("app", 1);
    let collector = Collector::new(&rig, "otel");
    let filter = "{type: RequestHeaderModifier, requestHeaderModifier: {remove: [traceparent]}}";
    rig.write(&route(&format!("- {{filters: [{filter}], backendRefs: [{{name: app, port: 80}}]}}")));
    collector.router(&rig).start();
    assert_eq!(rig.outsider().get_with("/", &[&traceparent(1, "01")]).echo().header("traceparent"), None);
    assert_eq!(collector.numbered(1).len(), 2);
}

#[test]
fn no_token_cookie_value_query_or_credential_appears_in_a_span() {
    const REQUESTS: u32 = 200;
    let rig = Rig::new();
    rig.service("app", 1);
    rig.service("empty", 0);
    let collector = Collector::new(&rig, "otel");
    // The policy asks for every header that it must not get.
    let asked = ["authorization", "proxy-authorization", "cookie", "set-cookie", "referer", "location"];
    let asked = asked.map(|name| format!("{{name: {name}, sourceType: Header, headerName: {name}}}")).join(", ");
    let keys =
        ["url.query", "url.full"].map(|key| format!("{{name: {key}, sourceType: Attribute, attributeKey: {key}}}"));
    let provider = "provider: {backendRef: {name: otel, port: 80}}";
    let rule = |path: &str, rest: &str| format!("- {{matches: [{{path: {{value: {path}}}}}], {rest}}}\n");
    let app = "backendRefs: [{name: app, port: 80}]";
    let rules = [
        rule(
            "/cookie",
            &format!("{app}, sessionPersistence: {{sessionName: id}}, retry: {{codes: [503], attempts: 1}}"),
        ),
        rule("/header", &format!("{app}, sessionPersistence: {{sessionName: x-session, type: Header}}")),
        rule("/empty", "backendRefs: [{name: empty, port: 80}]"),
        rule("/moved", "filters: [{type: RequestRedirect, requestRedirect: {hostname: elsewhere.test}}]"),
    ];
    let session = "{name: session, sourceType: Header, headerName: x-session}";
    let attributes = format!("attributes: [{asked}, {session}, {}]", keys.join(", "));
    rig.write(&(route(&rules.concat()) + &policy(&format!("mode: Enabled, {provider}, {attributes}"))));
    eager(&rig).start();

    let mut random = fastrand::Rng::with_seed(1);
    let mut secrets = Vec::new();
    let mut tokens = Vec::new();
    for trace in 1..=REQUESTS {
        let secret: String = (0..16).map(|_| random.alphanumeric()).collect();
        let path = random.choice(["/cookie", "/header", "/empty", "/moved", "/none"]).unwrap();
        let authority = random.choice(["", "", "", "http://me:$@web"]).unwrap();
        let rest = random.choice(["?key=$", "/a;id=$/b?$", "/?$=1&a=%zz"]).unwrap();
        let mut request = Request::get(&format!("{authority}{path}{rest}").replace('$', &secret));
        for line in [
            "Authorization: Bearer $",
            "Proxy-Authorization: Basic $",
            "Cookie: other=$",
            "X-Api-Key: $",
            "Baggage: user=$",
            "Referer: http://me:$@web/",
            "Referer: http://web/a;id=$?key=$",
            "User-Agent: bot (http://web/?key=$)",
            "X-Respond: Set-Cookie: own=$",
            "X-Respond: Location: /a#access_token=$",
            "X-Status: 503",
        ] {
            if random.u8(..3) == 0 {
                request = request.headers(&[&line.replace('$', &secret)]);
            }
        }
        // A token goes to every rule, and not only to the one that issued it.
        if let Some((_, line)) = random.choice(&tokens) {
            request = request.headers(&[String::as_str(line)]);
        }
        let reply = rig.outsider().send(request.headers(&[&traceparent(trace, "01")]));
        let cookie = reply.set_cookies().into_iter().find_map(|line| line.split(';').next()?.strip_prefix("id="));
        tokens.extend(cookie.map(|token| (path, format!("Cookie: id={token}"))));
        tokens.extend(reply.header("x-session").map(|token| (path, format!("X-Session: {token}"))));
        secrets.extend(cookie.or(reply.header("x-session")).map(str::to_owned).into_iter().chain([secret]));
    }
    nodeway_tests::eventually("most requests have their spans", || {
        collector.spans().iter().filter(|span| span.kind == SERVER).count() > REQUESTS as usize / 2
    });
    rig.outsider().get_with("/cookie", &[&traceparent(REQUESTS + 1, "01"), "Referer: http://web/a?b"]);
    collector.numbered(REQUESTS + 1)[0].has(&[("referer", "http://web/a")]);

    assert!(["/cookie", "/header"].iter().all(|path| tokens.iter().any(|(of, _)| of == path)), "no session started");
    let exported: Vec<u8> = collector.taken.lock().unwrap().iter().flat_map(|(_, body)| body.clone()).collect();
    let exported = String::from_utf8_lossy(&exported);
    assert_eq!(secrets.iter().find(|secret| exported.contains(secret.as_str())), None);
}
