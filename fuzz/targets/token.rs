//! No value but a token that was issued continues a session, and no request, response or key file causes a panic.
#![no_main]

use std::sync::{Arc, LazyLock};

use http::header::{COOKIE, ORIGIN, SET_COOKIE};
use http::{HeaderValue, Method, Response};
use nodeway::routing::balance::{Caller, Entrance, Families};
use nodeway::routing::session::{KeySet, SessionOutcome, Sessions};
use nodeway::routing::snapshot::Snapshot;
use nodeway::routing::{RequestView, cookie};
use nodeway_fuzz::{SOURCE, compile, get};

const MODES: [&str; 4] = ["Insert", "Prefix", "Rewrite", "Learn"];
const CALLER: Caller = Caller {
    id: 0,
    tls: false,
    pod: false,
    entrance: Entrance::TrustedProxy,
    families: Families::ANY,
    now_ms: 2_000_000_000_000,
};

/// A router with one sticky rule, and the cookie that it gave a new client.
struct Router {
    snapshot: Arc<Snapshot>,
    sessions: Sessions,
    issued: Vec<u8>,
}

static ROUTERS: LazyLock<[Router; 4]> = LazyLock::new(|| MODES.map(Router::new));

impl Router {
    fn new(mode: &str) -> Self {
        let snapshot = compile(include_str!("token.yaml").replace("mode: Insert", &format!("mode: {mode}")).as_bytes());
        let mut router = Self { snapshot, sessions: Sessions::new(KeySet::generate(), None), issued: Vec::new() };
        let (_, set_cookies) = router.exchange(b"", b"", if mode == "Insert" { b"" } else { b"sid=app" }).unwrap();
        router.issued = cookie::pairs(set_cookies[0].as_bytes()).next().unwrap().1.to_vec();
        router
    }

    fn exchange(&self, target: &[u8], cookie: &[u8], from_app: &[u8]) -> Option<(SessionOutcome, Vec<HeaderValue>)> {
        let mut head = get("/", target)?;
        head.headers.insert(COOKIE, HeaderValue::from_bytes(&[b"sid=", cookie].concat()).ok()?);
        // The app's bytes also serve as the origin of a POST, which is read if the cookie is empty.
        if !from_app.is_empty() && cookie.is_empty() {
            head.method = Method::POST;
            head.headers.insert(ORIGIN, HeaderValue::from_bytes(from_app).ok()?);
        }
        let rule = &self.snapshot.services.values().next()?.routes.as_ref()?.entries()[0].rule;
        let choice =
            self.sessions.choose(&self.snapshot, rule, None, &RequestView::new(&head, SOURCE), &CALLER, None).unwrap();
        assert!(choice.endpoint.is_some());
        choice.edit_request(&mut head);
        let (mut response, ()) = Response::new(()).into_parts();
        if !from_app.is_empty() {
            response.headers.insert(SET_COOKIE, HeaderValue::from_bytes(from_app).ok()?);
        }
        let outcome = self.sessions.edit_response(&choice, &mut response, &CALLER);
        Some((outcome, response.headers.get_all(SET_COOKIE).into_iter().cloned().collect()))
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(keys) = KeySet::parse(&[b"nodeway-session-keys 1\n", data].concat()) {
        assert_eq!(KeySet::parse(keys.to_text().as_bytes()).unwrap(), keys);
    }
    let mut lines = data.splitn(3, |&byte| byte == b'\n');
    let [cookie, target, from_app] = [(); 3].map(|()| lines.next().unwrap_or_default());
    for (router, mode) in ROUTERS.iter().zip(MODES) {
        // The keys are new in each run, so the input cannot hold a token. Learn has none, and honours what apps set.
        if let Some((outcome, _)) = router.exchange(target, cookie, from_app) {
            assert!(mode == "Learn" || outcome != SessionOutcome::Honoured);
        }
        router.exchange(target, &[&router.issued, cookie].concat(), from_app);
    }

    let router = &ROUTERS[0];
    let mut altered = router.issued.clone();
    altered.iter_mut().zip(data).for_each(|(byte, flip)| *byte ^= flip);
    if let Some((outcome, _)) = router.exchange(b"", &altered, b"") {
        assert_eq!(outcome == SessionOutcome::Honoured, altered == router.issued);
    }
});
