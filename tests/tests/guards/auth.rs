//! ExternalAuth over HTTP.

use std::io::Write;

use super::*;

fn last_question(auth: &Backend) -> nodeway_tests::Echo {
    auth.seen().pop().expect("the auth server was asked")
}

fn sorted_names(headers: &nodeway_tests::Fields) -> String {
    let mut names: Vec<_> = headers.0.iter().map(|(name, _)| name.to_lowercase()).collect();
    names.sort();
    names.join(" ")
}

#[test]
fn the_auth_server_gets_the_method_the_path_and_only_the_listed_headers() {
    let (rig, _, auth) = two_services();
    rig.start(&guarded(&ask("protocol: HTTP, http: {path: /check/, allowedHeaders: [X-Team, Expect]}")));
    let request = Request::post("/a?b=c", "hello").headers(&["Authorization: x", "X-Team: a", "Cookie: a=1"]);
    for reply in both_versions(&rig, request) {
        assert_eq!((reply.service(), &*reply.echo().body), ("app", "hello"));
        let asked = last_question(&auth);
        assert_eq!((&*asked.method, &*asked.target, &*asked.host), ("POST", "/check/a?b=c", "web"));
        assert_eq!(sorted_names(&asked.headers), "authorization content-length host x-team");
        assert_eq!(asked.header("content-length"), Some("0"));
    }
}

#[test]
fn the_backend_gets_the_auth_servers_headers_and_never_the_clients_copies() {
    let (rig, _, auth) = two_services();
    let copy =
        "{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: x-who, valueFrom: {header: x-user}}]}}";
    let settings = ask("protocol: HTTP, http: {allowedResponseHeaders: [x-user, x-group, x-hop]}");
    rig.start(&guarded(&format!("{settings}, {copy}")));
    let answer = ["X-User: mira", "X-Other: 1", "X-Hop: 1", "Connection: x-hop"].map(|it| format!("x-respond: {it}"));
    auth.impose(&answer.each_ref().map(String::as_str));
    for reply in both_versions(&rig, Request::get("/").headers(&["X-User: root", "X_User: root", "X-Group: root"])) {
        let headers = reply.echo().headers;
        assert_eq!([headers.all("x-user"), headers.all("x-who")], [["mira"]; 2]);
        assert_eq!(["x_user", "x-group", "x-other", "x-hop"].map(|name| headers.get(name)), [None; 4]);
    }
}

#[test]
fn any_answer_but_200_is_relayed_and_no_later_filter_runs() {
    let (rig, app, auth) = two_services();
    let mirror = "{type: RequestMirror, requestMirror: {backendRef: {name: app, port: 80}}}";
    rig.start(&guarded(&format!("{}, {mirror}", ask("protocol: HTTP"))));
    for status in [202, 302, 401, 403, 500] {
        auth.impose(&[&format!("x-status: {status}"), "x-respond: Location: /login", "x-body-bytes: 3"]);
        for reply in both_versions(&rig, "/") {
            assert_eq!((reply.status, reply.header("location"), &*reply.text()), (status, Some("/login"), "xxx"));
        }
    }
    auth.impose(&["x-status: 403", "x-body-bytes: 1000000"]);
    assert!(both_versions(&rig, "/").iter().all(|reply| reply.status == 403 && reply.body.is_empty()));
    assert_eq!(app.requests(), 0);
}

#[test]
fn a_failure_to_ask_denies_and_another_pod_is_tried_first() {
    let rig = Rig::new();
    let app = rig.service("app", 1).backends().remove(0);
    let pods = rig.service("auth", 2).backends();
    let pod = rig.pod();
    let config = guarded(&ask("protocol: HTTP"));
    rig.start(&config);
    pods[0].stop();
    assert!((0..10).all(|_| rig.outsider().send(Request::post("/", "a")).service() == "app"));
    let served = app.requests();

    assert_eq!(error(&pod.get("/")), (500, "unresolved-backend"), "a Service is no place for it");
    pods[1].impose(&["x-hang-up: 1"]);
    assert_eq!(error(&rig.outsider().get("/")), (500, "auth-failed"));
    pods[1].stop();
    assert_eq!(error(&rig.outsider().get("/")), (500, "auth-failed"));
    rig.apply(&config.replace("name: auth", "name: missing"));
    assert_eq!(error(&rig.outsider().get("/")), (500, "unresolved-backend"));
    assert_eq!(app.requests(), served);
}

#[test]
fn the_request_timeout_covers_the_auth_server() {
    let (rig, app, auth) = two_services();
    auth.impose(&["x-delay-ms: 60000"]);
    rig.start(&guarded(&ask("protocol: HTTP")).replace("filters:", "timeouts: {request: 100ms}, filters:"));
    assert_eq!((error(&rig.outsider().get("/")), app.requests()), ((504, "timeout"), 0));
}

#[test]
fn a_forwarded_body_reaches_both_servers_whole_and_a_larger_one_neither() {
    let (rig, app, auth) = two_services();
    rig.start(&guarded(&ask("protocol: HTTP, forwardBody: {maxSize: 300000}")));
    let sized = |bytes| Request::post("/", vec![b'a'; bytes]);
    for request in [sized(300_000), sized(300_000).trailer("x-sum", "1")] {
        for reply in both_versions(&rig, request) {
            assert_eq!((reply.echo().body_bytes, last_question(&auth).body_bytes), (300_000, 300_000));
        }
    }
    assert_eq!(app.seen().pop().unwrap().body_bytes, 300_000);

    let mut connection = rig.outsider().connect();
    connection.write_all(b"PUT / HTTP/1.1\r\nHost: web\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n").unwrap();
    assert_eq!(connection.read_head().unwrap().word(1), "100");
    assert_eq!(connection.raw("hi").unwrap().echo().body, "hi");

    rig.apply(&guarded(&ask("protocol: HTTP, forwardBody: {maxSize: 4}")));
    let requests = [app.requests(), auth.requests()];
    for request in [sized(5), sized(5).trailer("x-sum", "1")] {
        assert_eq!(error(&rig.outsider().send(request)), (413, "body-too-large"));
    }
    assert_eq!([app.requests(), auth.requests()], requests);
}

#[test]
fn a_subrequest_is_judged_as_nginx_does() {
    let (rig, _, auth) = two_services();
    let subrequest =
        "{target: '/auth?to=$host', host: auth.test, signIn: '$scheme://$http_host/in?rd=$escaped_request_uri'}";
    rig.start(&guarded(&ask(&format!("protocol: HTTP, http: {{subrequest: {subrequest}}}"))));
    let send = |status: u16| {
        auth.impose(&[&format!("x-status: {status}"), "x-respond: Set-Cookie: s=1"]);
        let request = Request::post("/a?b=c&d", "hello").headers(&["Cookie: a=1", "X-Original-URL: /public"]);
        rig.outsider().host("a&b:81").send(request)
    };
    let reply = send(202);
    assert_eq!((reply.service(), reply.set_cookies()), ("app", vec!["s=1"]));
    let asked = last_question(&auth);
    assert_eq!((&*asked.method, &*asked.target, &*asked.host), ("GET", "/auth?to=a%26b", "auth.test"));
    assert_eq!(asked.headers.all("x-original-url"), ["http://a&b:81/a?b=c&d"]);
    assert_eq!([asked.header("x-original-method"), asked.header("cookie")], [Some("POST"), Some("a=1")]);

    let reply = send(401);
    assert_eq!((reply.status, reply.header("location")), (302, Some("http://a%26b:81/in?rd=%2Fa%3Fb%3Dc%26d")));
    assert_eq!(send(403).status, 403);
    assert_eq!(error(&send(302)), (500, "auth-failed"));
}

#[test]
fn a_second_slash_does_not_get_around_a_guard() {
    let (rig, app, auth) = two_services();
    auth.impose(&[&format!("{}: 403", control::STATUS)]);
    let admin = format!("- {{matches: [{{path: {{value: /admin}}}}], filters: [{}]}}", ask("protocol: HTTP"));
    rig.start(&(guarded("") + &route_on("admin", "[{name: edge}]", &admin)));
    for path in ["//admin", "/admin%2Fx", "/a/..;/admin"] {
        assert!(both_versions(&rig, path).iter().all(|reply| error(reply) == (400, "ambiguous-path")), "{path}");
    }
    assert_eq!((rig.outsider().get("/admin").status, app.requests()), (403, 0));
    assert_eq!(rig.outsider().get("//a%2Fb;c").echo().target, "//a%2Fb;c");
    rig.apply(&guarded(""));
    assert_eq!(rig.outsider().get("//admin").service(), "app");
}
