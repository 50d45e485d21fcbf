//! `nodeway explain`, against what the router really does.

use nodeway_tests::{Request, Rig, route};
use serde_json::Value;

use super::{nodeway, rig_with};

pub(super) fn explain(rig: &Rig, args: &[&str]) -> Value {
    let config = rig.config_dir();
    let output = nodeway(["explain", "--config", config.to_str().unwrap(), "--json"].iter().chain(args));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_request_that_is_shown_is_the_one_that_arrives() {
    let (rig, [pod, outsider]) = rig_with(&["app"]);
    rig.start(&route(
        "
        - matches: [{path: {value: /a}}]
          filters:
            - {type: URLRewrite, urlRewrite: {hostname: new.test, path: {type: ReplacePrefixMatch, replacePrefixMatch: /b}}}
            - {type: RequestHeaderModifier, requestHeaderModifier: {add: [{name: cookie, value: c=3}], remove: [x-gone]}}
          backendRefs:
            - {name: app, port: 80, filters: [{type: QueryParamModifier, queryParamModifier: {remove: [d]}}]}",
    ));
    let headers = ["Cookie: a=1", "X-Gone: 1", "Connection: x-hop", "X-Hop: 1", "X-Forwarded-For: 192.0.2.1"];
    let target = "/x/../a/%7e?d=1&e";
    for (client, authority) in [(pod, rig.web.ip.to_string()), (outsider, "web:8000".into())] {
        let url = format!("http://{authority}{target}");
        let mut args = vec!["-X", "DELETE", "--source", "127.0.0.1", &url];
        args.extend(headers.iter().flat_map(|header| ["-H", header]));
        let outcome = &explain(&rig, &args)["outcome"];
        let echo = client.send(Request::new("DELETE", target).headers(&headers)).echo();

        let (request, text) = (&outcome["request"], |value: &Value| value.as_str().unwrap().to_owned());
        let fields = request["headers"].as_array().unwrap().iter();
        let mut shown: Vec<_> = fields.map(|field| (text(&field["name"]), text(&field["value"]))).collect();
        let mut seen: Vec<_> =
            echo.headers.0.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect();
        shown.sort();
        seen.sort();
        assert_eq!((text(&request["method"]), text(&request["target"]), shown), (echo.method, echo.target, seen));
        assert_eq!(outcome["endpoint"]["address"], format!("{}:8080", echo.pod));
    }
}

#[test]
fn with_the_state_directory_it_reads_a_token_that_the_router_issued() {
    let rig = Rig::new();
    rig.service("app", 8);
    rig.start(&route("- {backendRefs: [{name: app, port: 80}], sessionPersistence: {sessionName: sid}}"));
    let state = rig.state_dir();
    for reply in [(); 4].map(|()| rig.outsider().get("/")) {
        let report = explain(&rig, &["--state-dir", state.to_str().unwrap(), "-H", &reply.cookie(), "http://web:8000"]);
        assert_eq!(report["session"]["persistence"]["token"]["backend"], "default/app:80");
        assert_eq!(report["outcome"]["endpoint"]["address"], format!("{}:8080", reply.pod()));

        let report = explain(&rig, &["-H", &reply.cookie(), "http://web:8000"]);
        assert!(report["notes"].to_string().contains("--state-dir"), "{report}");
    }
}

#[test]
fn the_url_may_stand_anywhere_and_a_mistake_is_one_clear_error() {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/cookie-canary.yaml");
    for args in [["--config", config, "web/"], ["http://web", "--config", config], ["--config", "http://web", config]] {
        let output = nodeway(["explain"].iter().chain(&args));
        assert!(String::from_utf8_lossy(&output.stdout).contains("cookie beta is absent, wants 1"), "{output:?}");
    }
    for (args, message) in [
        (&["--config", config][..], "give the URL"),
        (&["--config", "missing.yaml", "http://web"], "missing.yaml"),
        (&["--config", config, "--state-dir", "missing", "http://web"], "session-keys"),
        (&["--config", config, "http://wbe"], "web.default"),
    ] {
        let output = nodeway(["explain"].iter().chain(args));
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && error.contains(message) && error.lines().count() == 1, "{output:?}");
    }
}
