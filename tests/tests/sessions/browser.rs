//! Sessions under a real browser's cookie rules, in headless Chromium.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nodeway_tests::{Echo, control, route_on};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::*;

const HTTPS: &str = "https://shop.test:8443";
const HTTP: &str = "http://shop.test:8001";
/// Another site. It is served by a rule with no session.
const ELSEWHERE: &str = "https://login.test:8443/blank";
/// A user who is moved keeps their pod by chance one time in eight, so each case is tried with this many users.
const USERS: usize = 3;

/// `tests/peers/browser.mjs`, in the rig's network namespace.
struct Browser {
    driver: Child,
    answers: Receiver<String>,
}

impl Browser {
    fn start(rig: &Rig) -> Self {
        let mut node = rig.command("node");
        node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/peers/browser.mjs")).arg(rig.dir().join("profile"));
        node.env("HOME", rig.dir()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut driver = node.spawn().expect("`cargo xtask test` installs Node");
        let lines = BufReader::new(driver.stdout.take().unwrap()).lines().map_while(Result::ok);
        let (sender, answers) = mpsc::channel();
        std::thread::spawn(move || lines.into_iter().try_for_each(|line| sender.send(line)));
        Self { driver, answers }
    }

    #[track_caller]
    fn ask<T: DeserializeOwned>(&self, command: Value) -> T {
        writeln!(self.driver.stdin.as_ref().unwrap(), "{command}").unwrap();
        let answer = self.answers.recv_timeout(Duration::from_secs(120));
        serde_json::from_str(&answer.expect("an answer from `chromium`, which `cargo xtask test` installs")).unwrap()
    }

    #[track_caller]
    fn open(&self, origin: &str, path: &str) -> Echo {
        self.ask(json!(["open", format!("{origin}{path}")]))
    }

    /// Sends a form of another site to `path`.
    #[track_caller]
    fn arrive_by(&self, method: &str, origin: &str, path: &str) -> Echo {
        // A page on HTTPS asks the user before it sends a form over HTTP.
        self.open(if origin == HTTPS { ELSEWHERE } else { "http://login.test:8001/blank" }, "");
        self.ask(json!(["submit", method, format!("{origin}{path}")]))
    }

    fn clear_cookies(&self) {
        self.ask::<Value>(json!(["clear"]));
    }
}

impl Drop for Browser {
    /// Chromium ends when the driver's pipe to it closes.
    fn drop(&mut self) {
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}

/// A Gateway with HTTP and HTTPS. `/maps` and `/trips` share the cookie `sid`, and `/strict` has one of its own.
fn site(rig: &Rig, maps_weight: u32) -> String {
    let pem = |file| fs::read_to_string(rig.dir().join(file)).unwrap();
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "shop"},
        "stringData": {"tls.crt": pem("shop.crt"), "tls.key": pem("shop.key")}});
    let gateway = "{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {name: front}, spec: {\
        gatewayClassName: nodeway, listeners: [{name: http, port: 8001, protocol: HTTP}, \
        {name: https, port: 8443, protocol: HTTPS, tls: {certificateRefs: [{name: shop}]}}]}}";
    let rules = format!(
        "- matches: [{{path: {{value: /blank}}}}]
           backendRefs: [{{name: maps, port: 80}}]
         - matches: [{{path: {{value: /maps}}}}]
           backendRefs: [{{name: maps, port: 80, weight: {maps_weight}}}, {{name: old, port: 80, weight: {}}}]
           sessionPersistence: {{sessionName: sid}}
         - matches: [{{path: {{value: /trips}}}}]
           backendRefs: [{{name: trips, port: 80}}]
           sessionPersistence: {{sessionName: sid}}
         - name: strict
           matches: [{{path: {{value: /strict}}}}]
           backendRefs: [{{name: trips, port: 80}}]",
        1 - maps_weight
    );
    let strict = "{kind: ExtendedHTTPRoute, name: front, sectionName: strict}";
    format!("---\n{secret}\n---\n{gateway}\n")
        + &route_on("front", "[{name: front}]", &format!("         {rules}"))
        + &policy("strict", strict, "persistence: {name: strict, cookie: {sameSite: Strict}}")
}

/// One test, because starting Chromium takes longer than all of the cases.
#[test]
fn chromium_keeps_its_sessions() {
    let rig = Rig::new();
    let _services = ["maps", "trips", "old"].map(|name| rig.service(name, 8));
    let certify = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=shop.test \
        -addext subjectAltName=DNS:shop.test,DNS:login.test -keyout shop.key -out shop.crt";
    run(Command::new("openssl").args(certify.split(' ')).current_dir(rig.dir()));
    rig.start(&site(&rig, 1));
    let browser = Browser::start(&rig);
    for case in
        [one_name_serves_two_services, another_site_moves_nobody, http_after_https_is_sticky, first_requests_agree]
    {
        for _ in 0..USERS {
            browser.clear_cookies();
            case(&browser);
        }
    }

    browser.clear_cookies();
    let trips = browser.open(HTTPS, "/trips").pod;
    assert_eq!(browser.open(HTTPS, "/maps").service, "maps");
    rig.apply(&site(&rig, 0));
    assert_eq!(browser.open(HTTPS, "/maps").service, "old", "a weight of 0 rolls back");
    assert_eq!(browser.open(HTTPS, "/trips").pod, trips);
}

fn one_name_serves_two_services(browser: &Browser) {
    let pods = || ["/maps", "/trips"].map(|path| browser.open(HTTPS, path).pod);
    assert_eq!(pods(), pods());
}

fn another_site_moves_nobody(browser: &Browser) {
    for (origin, method, path) in [(HTTPS, "POST", "/maps"), (HTTP, "POST", "/maps"), (HTTPS, "GET", "/strict")] {
        browser.clear_cookies();
        let before = browser.open(origin, path).pod;
        let arrived = browser.arrive_by(method, origin, path);
        assert_eq!((&*arrived.method, arrived.header("cookie")), (method, None), "the browser withholds the cookie");
        let [after]: [Echo; 1] = browser.ask(json!(["fetch", [path], {}]));
        assert_eq!(after.pod, before, "after a {method} to {origin}{path}");
    }
}

fn http_after_https_is_sticky(browser: &Browser) {
    let secure = browser.open(HTTPS, "/maps").pod;
    let plain = browser.open(HTTP, "/maps");
    assert_eq!(plain.header("cookie"), None, "the HTTPS cookie is not sent in the clear");
    assert_eq!(browser.open(HTTP, "/maps/next").pod, plain.pod);
    assert_eq!(browser.open(HTTPS, "/maps/next").pod, secure);
    let cookies: Vec<Value> = browser.ask(json!(["cookies"]));
    let kept: BTreeSet<_> = cookies.iter().map(|cookie| format!("{} {}", cookie["name"], cookie["secure"])).collect();
    assert_eq!(Vec::from_iter(kept), [r#""sid" true"#, r#""sid-http" false"#]);
}

fn first_requests_agree(browser: &Browser) {
    browser.open(HTTPS, "/blank");
    let paths: Vec<_> = (0..6).flat_map(|number| [format!("/maps/{number}"), format!("/trips/{number}")]).collect();
    let mut echoes: Vec<Echo> = browser.ask(json!(["fetch", paths, {control::DELAY_MS: "300"}]));
    assert!(echoes[..2].iter().all(|echo| echo.header("cookie").is_none()));
    echoes.extend(["/maps", "/trips"].map(|path| browser.open(HTTPS, path)));
    let pods: BTreeSet<_> = echoes.iter().map(|echo| (&echo.service, &echo.pod)).collect();
    assert_eq!(pods.len(), 2, "{pods:?}");
}
