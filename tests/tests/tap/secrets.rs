//! Whatever a client sends and whatever becomes of it, no secret reaches a tap or a log, and no control sequence either.

use fastrand::Rng;
use nodeway_tests::{Request, route};

use super::*;

const SEEDS: std::ops::Range<u64> = 0..400;
/// Planted wherever a request or a response may hold something private.
const SECRET: &str = "hush";

/// What a terminal acts on, or shows as something else.
const HOSTILE: [&[u8]; 11] = [
    b"\x1b[2J",
    b"\x1b]0;title\x07",
    b"\t",
    b"\x7f",
    b"\x9b2J",
    b"\xff",
    "\u{9b}2J".as_bytes(),
    "\u{85}".as_bytes(),
    "\u{202e}".as_bytes(),
    "\u{2028}".as_bytes(),
    "\u{200b}".as_bytes(),
];

const RULES: &str = "
    - matches: [{path: {value: /cookie}}]
      backendRefs: [{name: app, port: 80}]
      sessionPersistence: {sessionName: sid}
      retry: {codes: [503], attempts: 1}
    - matches: [{path: {value: /header}}]
      backendRefs: [{name: app, port: 81}]
      sessionPersistence: {type: Header, sessionName: x-session}
    - matches: [{path: {value: /copied}}]
      backendRefs: [{name: app, port: 80}]
      filters:
      - type: RequestHeaderModifier
        requestHeaderModifier: {set: [{name: x-request-id, valueFrom: {cookie: private}}]}
    - matches: [{path: {value: /guarded}}]
      backendRefs: [{name: app, port: 80}]
      lanes: {from: [{queryParam: key}, {cookie: private}]}
      filters:
      - {type: RateLimit, rateLimit: {requests: 3, per: 1h, by: Header, name: x-api-key}}
      - {type: ExternalAuth, externalAuth: {protocol: HTTP, backendRef: {name: app, port: 80}, http: {allowedHeaders: [x-hang-up]}}}
    - matches: [{path: {value: /moved}}]
      filters: [{type: RequestRedirect, requestRedirect: {hostname: other}}]
    - {matches: [{path: {value: /empty}}], backendRefs: [{name: empty, port: 80}]}
    - {matches: [{path: {value: /closed}}], backendRefs: [{name: closed, port: 80}]}
";
const PATHS: [&str; 8] = ["/cookie", "/header", "/copied", "/guarded", "/moved", "/empty", "/closed", "/unrouted"];

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

/// Mostly nothing, since much of it makes a request malformed.
fn hostile(rng: &mut Rng) -> &'static [u8] {
    if rng.u8(..4) == 0 { pick(rng, &HOSTILE) } else { b"" }
}

fn private_ending(rng: &mut Rng) -> &'static str {
    pick(rng, &["?key=hush", ";jsessionid=hush", ";a=hush/b?c=hush", "/../x?hush", "?a=1#hush", "#hush"])
}

fn private_fields(rng: &mut Rng, tokens: &[String; 2]) -> Vec<String> {
    let all = [
        format!("cookie: private=hush; sid={}", pick(rng, &[&*tokens[0], "hush"])),
        format!("x-session: {}", pick(rng, &[&*tokens[1], "hush"])),
        format!("authorization: {} hush", pick(rng, &["Bearer", "Basic", "NTLM"])),
        format!("{}: hush", pick(rng, &["proxy-authorization", "x-api-key", "baggage", "tracestate", "referer"])),
        "traceparent: 00-hushhushhushhushhushhushhushhush-00f067aa0ba902b7-01".to_owned(),
        "x-respond: set-cookie: private=hush".to_owned(),
        pick(rng, &["x-status: 200", "x-status: 503", "x-hang-up: 1"]).to_owned(),
    ];
    all.into_iter().filter(|_| rng.u8(..4) > 0).collect()
}

fn http1(rng: &mut Rng, tokens: &[String; 2]) -> Vec<u8> {
    let method = pick(rng, &["GET", "GET", "POST", "POST", "OPTIONS", "CONNECT"]);
    let origin = pick(rng, &["", "", "", "", "", "http://web", "http://me:hush@web"]);
    let mut bytes = format!("{method} {origin}{}/", pick(rng, &PATHS)).into_bytes();
    bytes.extend(hostile(rng));
    let host = if rng.u8(..6) > 0 { "web" } else { pick(rng, &["me:hush@web", "web/?key=hush", "web;id=hush"]) };
    bytes.extend(format!("{} HTTP/1.1\r\nx-request-id: r", private_ending(rng)).bytes());
    bytes.extend(hostile(rng));
    bytes.extend(format!("\r\nhost: {host}").bytes());
    if rng.u8(..4) == 0 {
        bytes.extend(hostile(rng));
    }
    for field in private_fields(rng, tokens) {
        bytes.extend(format!("\r\n{field}").bytes());
    }
    let faulty =
        ["\r\ncontent-length: hush\r\n\r\n", "\r\ntransfer-encoding: chunked\r\n\r\nhush\r\n", "\r\nhush\r\n\r\n"];
    bytes.extend(if rng.u8(..8) > 0 { "\r\ncontent-length: 4\r\n\r\nhush" } else { pick(rng, &faulty) }.bytes());
    bytes
}

fn http2(rng: &mut Rng, tokens: &[String; 2]) -> Request {
    let hostile = pick(rng, &["", "\u{9b}2J", "\u{202e}"]);
    let request = Request::post(&format!("{}/{hostile}{}", pick(rng, &PATHS), private_ending(rng)), SECRET);
    let fields = private_fields(rng, tokens);
    request.headers(&fields.iter().map(String::as_str).collect::<Vec<_>>())
}

#[test]
fn no_secret_and_no_control_sequence_is_ever_shown() {
    let rig = Rig::new();
    rig.service("app", 2);
    rig.service("empty", 0);
    rig.service("closed", 0).add_backend().refuse();
    let clients = rig.both();
    rig.write(&route(RULES));
    let router = rig.router().switch("--access-log").flag("--log-level", "debug").start();
    let taps = [Tap::start(&rig, &router, &["--json"]), Tap::start(&rig, &router, &[])];

    let cookie = clients[0].get("/cookie").cookie();
    let header = clients[0].get("/header").header("x-session").unwrap().to_owned();
    let tokens = [cookie.split_once('=').unwrap().1.to_owned(), header];
    let mut private = vec![SECRET.to_owned(), tokens[0].clone(), tokens[1].clone()];
    for seed in SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let client = &clients[rng.usize(..2)];
        let reply = match rng.u8(..4) {
            0 => client.h2().try_send(http2(rng, &tokens)),
            _ => client.connect().raw(http1(rng, &tokens)),
        };
        let reply = reply.unwrap_or_default();
        let cookies = reply.set_cookies().into_iter().filter_map(|line| line.split(['=', ';']).nth(1));
        private.extend(cookies.chain(reply.header("x-session")).map(str::to_owned));
    }

    let requests = SEEDS.count() + 2;
    let [json, table] = [taps[0].lines(requests), taps[1].lines(requests + 1)];
    let errors: Vec<_> = parse(&json).iter().map(|line| line["error"].clone()).collect();
    for error in ["bad-request", "no-route", "no-endpoint", "connect-failed", "backend-failed"] {
        assert!(errors.contains(&error.into()), "no request ended with {error}");
    }
    let since = |flags: &[&str]| run(command(&router, flags).args(["--since", "1h"]));
    let kept = router.admin().get("/tap?since_ms=3600000").body;
    for (name, text) in [
        ("the tap's JSON", json),
        ("the tap's table", table),
        ("the past's JSON", since(&["--json"])),
        ("the past's table", since(&[])),
        ("the admin port's page", String::from_utf8(kept).unwrap()),
        ("the logs", router.log()),
    ] {
        assert!(text.contains("%C2%9B2J") && text.contains("%E2%80%AE"), "no hostile text reached {name}");
        for line in text.split('\n') {
            assert!(!private.iter().any(|secret| line.contains(secret)), "{name} has a secret: {line:?}");
            // No request has a letter that is not ASCII. Durations in the log have this one.
            assert!(line.chars().all(|it| matches!(it, ' '..='~' | 'µ')), "{name} has hostile text: {line:?}");
        }
    }
}
