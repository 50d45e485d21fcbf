//! The requests that follow each answer of a scripted server.

use std::sync::{Arc, MutexGuard};

use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::*;
use crate::compile::Compiler;
use crate::resources::Kind;
use crate::session::KeySet;
use crate::source::Update;
use crate::source::cluster::api::tests::server::{Asked, Protocol, Server};
use crate::source::cluster::reflector::Reflector;
use crate::source::cluster::{Consumer, Options, Report, Role, json};

const FIRST_LIST: &str = "sessionpolicies?resourceVersion=0&limit=500";
const CRD_LIST: &str =
    "customresourcedefinitions?resourceVersion=0&limit=500&fieldSelector=metadata.name%3Dsessionpolicies.nodeway.dev";
const CRD_WATCH: &str =
    "customresourcedefinitions?watch=true&resourceVersion=2&fieldSelector=metadata.name%3Dsessionpolicies.nodeway.dev";

struct NoConsumer;

impl Consumer for NoConsumer {
    fn apply(&self, _: Update) {}

    fn compiler(&self) -> MutexGuard<'_, Compiler> {
        unreachable!("a watch tells only its observer")
    }

    fn set_keys(&self, _: KeySet) {}
}

struct Outcome {
    asked: Vec<Asked>,
    names: Vec<String>,
    report: Report,
    /// The first reason for not being ready that was seen.
    unready: Option<String>,
    ends_ready: bool,
}

impl Outcome {
    /// Each request's resource and query, without the parameters that every watch has.
    fn requests(&self) -> Vec<String> {
        let short = |request: &Asked| {
            let target = request.head.uri.to_string();
            let parts = target.rsplit('/').next().unwrap().split('&');
            let parts = parts.filter(|it| !it.starts_with("timeoutSeconds=") && *it != "allowWatchBookmarks=true");
            parts.collect::<Vec<_>>().join("&")
        };
        self.asked.iter().map(short).collect()
    }
}

/// Follows a kind until each answer is used, and then for longer than the first retries would take.
async fn play(answers: &[(u16, String)]) -> Outcome {
    let server = Server::start(Protocol::Http2).await;
    answers.iter().for_each(|(status, body)| server.answer(*status, &[], body.clone()));
    let (node_name, identity, key_secret, routers) = Default::default();
    let role = Role::Standalone;
    let cx = Context {
        api: server.api().await,
        options: Options { node_name, identity, key_secret, role, routers, namespace: None, gateways: None },
        namespace: String::new(),
        consumer: Arc::new(NoConsumer),
        health: Arc::default(),
        recovered: Notify::new(),
    };
    let changed = Notify::new();
    let objects = Reflector::new(|object| Some(json::name(&object).to_owned()), &changed).required();
    let observe = async {
        let mut asked = Vec::new();
        let mut unready = None;
        while asked.len() < answers.len() {
            sleep(Duration::from_millis(10)).await;
            asked.extend(server.asked());
            unready = unready.or(cx.health.readiness_failure());
        }
        sleep(Duration::from_secs(1)).await;
        asked.extend(server.asked());
        let names = objects.all().unwrap().iter().map(ToString::to_string).collect();
        Outcome {
            asked,
            names,
            report: cx.health.report(),
            unready,
            ends_ready: cx.health.readiness_failure().is_none(),
        }
    };
    tokio::select! {
        () = follow(&cx, "policies", Collection::of(Kind::SessionPolicy), &objects) => unreachable!(),
        outcome = timeout(Duration::from_secs(60), observe) => outcome.expect("an answer was never asked for"),
    }
}

fn listing(version: &str, name: &str) -> (u16, String) {
    (200, json!({"metadata": {"resourceVersion": version}, "items": [{"metadata": {"name": name}}]}).to_string())
}

fn no_definition() -> (u16, String) {
    (200, json!({"metadata": {"resourceVersion": "2"}, "items": []}).to_string())
}

fn events(events: &[(&str, Value)]) -> (u16, String) {
    (200, events.iter().map(|(kind, object)| json!({"type": kind, "object": object}).to_string() + "\n").collect())
}

fn added(version: &str, name: &str) -> (&'static str, Value) {
    ("ADDED", json!({"metadata": {"name": name, "resourceVersion": version}}))
}

fn refused(status: u16) -> (u16, String) {
    (status, String::new())
}

fn watch_from(version: &str) -> String {
    format!("sessionpolicies?watch=true&resourceVersion={version}")
}

#[tokio::test]
async fn a_relist_uses_the_cache_but_never_goes_back_in_time() {
    let expired = events(&[added("7", "b"), ("ERROR", json!({"code": 410}))]);
    let outcome = play(&[listing("5", "a"), expired, refused(504), listing("9", "c"), events(&[])]).await;
    let (cached, latest) =
        ("sessionpolicies?resourceVersion=7&resourceVersionMatch=NotOlderThan", "sessionpolicies?limit=500");
    assert_eq!(outcome.requests(), [FIRST_LIST, &watch_from("5"), cached, latest, &watch_from("9")]);
    assert_eq!(outcome.names, ["c"]);
    assert_eq!((outcome.report.relists, outcome.report.failing.len()), (1, 0));
}

#[tokio::test]
async fn a_429_within_a_watch_pauses_it_and_causes_no_list() {
    let throttled = events(&[added("7", "b"), ("ERROR", json!({"code": 429, "details": {"retryAfterSeconds": 2}}))]);
    let outcome = play(&[listing("5", "a"), throttled, events(&[])]).await;
    assert_eq!(outcome.requests(), [FIRST_LIST, &watch_from("5"), &watch_from("7")]);
    assert!(outcome.asked[2].at - outcome.asked[1].at >= Duration::from_secs(2));
    assert_eq!(outcome.names, ["a", "b"]);
}

#[tokio::test]
async fn a_missing_kind_costs_one_watch_of_its_crds_metadata() {
    let outcome = play(&[refused(404), no_definition(), events(&[])]).await;
    assert_eq!(outcome.requests(), [FIRST_LIST, CRD_LIST, CRD_WATCH]);
    assert!(outcome.asked[2].head.headers["accept"].to_str().unwrap().contains("as=PartialObjectMetadata;"));
    assert_eq!(outcome.report.missing_kinds, ["SessionPolicy"]);
    assert!(outcome.report.failing.is_empty());
}

#[tokio::test]
async fn a_kind_is_listed_even_if_it_is_served_later_than_its_crd_arrives() {
    let arrival = events(&[added("3", "sessionpolicies.nodeway.dev")]);
    let outcome = play(&[refused(404), no_definition(), arrival, refused(404), listing("5", "a"), events(&[])]).await;
    assert_eq!(outcome.requests(), [FIRST_LIST, CRD_LIST, CRD_WATCH, FIRST_LIST, FIRST_LIST, &watch_from("5")]);
    assert_eq!(outcome.names, ["a"]);
    assert!(outcome.report.missing_kinds.is_empty());
}

#[tokio::test]
async fn a_router_is_not_ready_until_it_may_both_list_and_watch() {
    let lists_later = [refused(403), listing("5", "a"), events(&[])];
    let watches_later = [listing("5", "a"), refused(403), events(&[])];
    for answers in [lists_later, watches_later] {
        let outcome = play(&answers).await;
        let why = outcome.unready.unwrap();
        assert!(why.starts_with("RBAC forbids watching policies"), "{why}");
        assert!(outcome.ends_ready);
        assert_eq!(outcome.names, ["a"]);
    }
}

#[tokio::test]
async fn a_passing_403_leaves_the_router_ready() {
    let broken_off = events(&[("ERROR", json!({"code": 500}))]);
    let outcome = play(&[listing("5", "a"), broken_off, refused(403), events(&[])]).await;
    assert_eq!(outcome.unready, None);
    assert!(outcome.report.failing.is_empty());
}
