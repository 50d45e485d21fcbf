//! The requests that follow each answer of a scripted server.

use std::sync::Arc;

use kube::ResourceExt;
use parking_lot::MutexGuard;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::*;
use crate::config::Update;
use crate::config::compile::Compiler;
use crate::config::resources::Kind;
use crate::kubernetes::api::RawObject;
use crate::kubernetes::api::tests::server::{Asked, Protocol, Server};
use crate::kubernetes::watch::Cache;
use crate::kubernetes::watch::resume::ResumeCheck;
use crate::kubernetes::{Consumer, Options, Report};
use crate::routing::session::KeySet;

const LIST: &str = "sessionpolicies?resourceVersion=0";
const LATEST_LIST: &str = "sessionpolicies?";
const VERSION_CHECK: &str = "sessionpolicies?limit=1";
const CRD_LIST: &str =
    "customresourcedefinitions?fieldSelector=metadata.name%3Dsessionpolicies.nodeway.dev&resourceVersion=0";
const CRD_WATCH: &str =
    "customresourcedefinitions?watch=true&fieldSelector=metadata.name%3Dsessionpolicies.nodeway.dev&resourceVersion=2";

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
            let target = request.head.uri.to_string().replace("?&", "?");
            let parts = target.rsplit('/').next().unwrap().split('&');
            let parts = parts.filter(|it| !it.starts_with("timeoutSeconds=") && *it != "allowWatchBookmarks=true");
            parts.collect::<Vec<_>>().join("&")
        };
        self.asked.iter().map(short).collect()
    }
}

/// Follows a kind until each answer is used, and then for longer than the first retries would take.
async fn play(answers: &[(u16, String)]) -> Outcome {
    play_kind(Kind::SessionPolicy, Some("node"), answers).await
}

async fn play_kind(kind: Kind, node: Option<&str>, answers: &[(u16, String)]) -> Outcome {
    let server = Server::start(Protocol::Http2).await;
    for (status, body) in answers {
        server.answer(*status, &[], body.clone());
    }
    // A retry may come before the outcome is read. The server's default, an empty list, would then drop all objects.
    for _ in 0..10 {
        server.answer(500, &[], "");
    }
    let options = Options { node_name: node.map(str::to_owned), ..Options::default() };
    let cx = Context::new(server.api().await, options, Arc::new(NoConsumer), Arc::default());
    let name = |object: &RawObject| object.json(Kind::SessionPolicy).map(|_| object.name_any());
    let objects = Cache::new(Collection::of(kind), name).required();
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
        () = objects.follow(&cx, "policies") => unreachable!(),
        outcome = timeout(Duration::from_secs(60), observe) => outcome.expect("an answer was never asked for"),
    }
}

fn listing(version: &str, name: &str) -> (u16, String) {
    (200, json!({"metadata": {"resourceVersion": version}, "items": [{"metadata": {"name": name}}]}).to_string())
}

fn empty_at(version: &str) -> (u16, String) {
    (200, json!({"metadata": {"resourceVersion": version}, "items": []}).to_string())
}

fn no_definition() -> (u16, String) {
    empty_at("2")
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

fn list_from(version: &str) -> String {
    format!("sessionpolicies?resourceVersion={version}&resourceVersionMatch=NotOlderThan")
}

#[tokio::test]
async fn a_controller_starts_from_the_latest_state() {
    let outcome = play_kind(Kind::SessionPolicy, None, &[listing("5", "a"), events(&[])]).await;
    assert_eq!(outcome.requests(), [LATEST_LIST, &watch_from("5")]);
}

#[tokio::test]
async fn a_relist_never_goes_back_in_time() {
    let expired = events(&[added("7", "b"), ("ERROR", json!({"code": 410}))]);
    let outcome = play(&[listing("5", "a"), expired, listing("9", "c"), events(&[])]).await;
    assert_eq!(outcome.requests(), [LIST, &watch_from("5"), &list_from("7"), &watch_from("9")]);
    assert_eq!(outcome.names, ["c"]);
    assert_eq!((outcome.report.relists, outcome.report.failing.len()), (1, 0));
}

#[tokio::test]
async fn a_watch_that_cannot_go_on_from_its_position_lists_again() {
    let check = async |interruption: Vec<_>| {
        let answers = [vec![listing("5", "a")], interruption, vec![listing("6", "c"), events(&[])]].concat();
        let outcome = play(&answers).await;
        assert_eq!(outcome.requests()[answers.len() - 2..], [list_from("5"), watch_from("6")], "{answers:?}");
        assert_eq!(outcome.names, ["c"]);
        assert!(outcome.report.failing.is_empty());
    };
    let cases = [
        vec![refused(410)],
        vec![refused(404)],
        vec![refused(504); 3],
        vec![events(&[("ERROR", json!({"code": 500}))])],
        vec![(200, "<html>\n".to_owned())],
    ];
    futures_util::future::join_all(cases.map(&check)).await;
}

#[tokio::test]
async fn a_relist_asks_for_the_latest_state_only_if_the_cache_lacks_its_version() {
    let check = async |(failure, next): (Vec<_>, String)| {
        let answers = [vec![listing("5", "a"), refused(410)], failure, vec![listing("6", "c"), events(&[])]].concat();
        let outcome = play(&answers).await;
        assert_eq!(outcome.requests()[answers.len() - 3..], [list_from("5"), next, watch_from("6")]);
        assert_eq!(outcome.names, ["c"]);
    };
    let cases = [
        (vec![refused(410)], LATEST_LIST.to_owned()),
        (vec![refused(504); 3], LATEST_LIST.to_owned()),
        (vec![refused(500)], list_from("5")),
    ];
    futures_util::future::join_all(cases.map(&check)).await;
}

/// A real API server would accept the watch from version 100, and send nothing.
#[tokio::test]
async fn a_server_whose_version_has_gone_back_is_listed_again() {
    let check = async |interruption: Vec<_>| {
        let restored = vec![empty_at("99"), listing("99", "c"), events(&[])];
        let answers = [vec![listing("100", "a")], interruption, restored].concat();
        let outcome = play(&answers).await;
        assert_eq!(
            outcome.requests()[answers.len() - 3..],
            [VERSION_CHECK, LATEST_LIST, &watch_from("99")],
            "{answers:?}"
        );
        assert_eq!(outcome.names, ["c"]);
        assert_eq!((outcome.report.relists, outcome.report.failing.len()), (1, 0));
    };
    let cut_off = (200, "{".to_owned());
    let cases = [vec![cut_off.clone()], vec![refused(500)], vec![cut_off, refused(500)]];
    futures_util::future::join_all(cases.map(&check)).await;
}

#[tokio::test]
async fn the_check_of_the_version_asks_for_metadata_and_keeps_only_a_selector_by_name() {
    let server = Server::start(Protocol::Http2).await;
    let client = server.api().await;
    let secrets = || Collection::of(Kind::Secret).within("system");
    for (collection, selector) in [
        (secrets().named("keys"), "&fieldSelector=metadata.name%3Dkeys"),
        (secrets().with_field("type", "tls").with_labels("copy"), ""),
    ] {
        let check = ResumeCheck::new(&client, &collection, "v1", Duration::from_secs(300), Freshness::Any);
        check.note_accepted(Instant::now());
        check.before_watch(&"/?resourceVersion=1".parse().unwrap()).await.unwrap();
        let head = server.asked().remove(0).head;
        assert_eq!(head.uri.path(), "/api/v1/namespaces/system/secrets");
        assert_eq!(head.uri.query().unwrap(), format!("{selector}&limit=1"));
        assert!(head.headers["accept"].to_str().unwrap().contains("as=PartialObjectMetadataList;"));
    }
}

#[tokio::test]
async fn a_relist_that_fails_halfway_changes_nothing() {
    let expired = events(&[("ERROR", json!({"code": 410}))]);
    let page = json!({"metadata": {"continue": "next"}, "items": [{"metadata": {"name": "b"}}]});
    let outcome = play(&[listing("5", "a"), expired, (200, page.to_string()), refused(500)]).await;
    assert_eq!(outcome.names, ["a"]);
    assert_eq!(outcome.report.failing.len(), 1);
}

#[tokio::test]
async fn an_object_that_cannot_be_read_is_left_out_and_the_watch_goes_on() {
    let check = async |spec: String| {
        let object = |name| format!(r#"{{"spec": {spec}, "metadata": {{"name": "{name}", "resourceVersion": "6"}}}}"#);
        let good = r#"{"metadata": {"name": "a"}}, {"metadata": {"name": "b"}}"#;
        let list = format!(r#"{{"metadata": {{"resourceVersion": "5"}}, "items": [{}, {good}]}}"#, object("bad"));
        let stream =
            format!("{{\"type\": \"MODIFIED\", \"object\": {}}}\n{}", object("b"), events(&[added("7", "c")]).1);
        let outcome = play(&[(200, list), (200, stream)]).await;
        assert_eq!(outcome.requests(), [LIST, &watch_from("5")]);
        assert_eq!(outcome.names, ["a", "c"]);
    };
    let specs = ["[".repeat(500) + &"]".repeat(500), "1e999".to_owned(), r#""\ud800""#.to_owned()];
    futures_util::future::join_all(specs.map(&check)).await;
}

#[tokio::test]
async fn a_watch_that_is_cut_off_goes_on_after_its_last_whole_event_and_a_pause() {
    let bookmark = ("BOOKMARK", json!({"apiVersion": "v1", "kind": "K", "metadata": {"resourceVersion": "8"}}));
    let (status, mut stream) = events(&[added("7", "b"), bookmark, added("9", "c")]);
    stream.truncate(stream.len() - 10);
    let outcome = play(&[listing("5", "a"), (status, stream), empty_at("8"), events(&[])]).await;
    assert_eq!(outcome.requests(), [LIST, &watch_from("5"), VERSION_CHECK, &watch_from("8")]);
    assert!(outcome.asked[2].at - outcome.asked[1].at >= Duration::from_secs(1));
    assert_eq!(outcome.names, ["a", "b"]);
}

#[tokio::test]
async fn a_kind_is_followed_under_the_first_version_that_is_served() {
    let answers = [refused(404), listing("5", "a"), refused(404), listing("6", "b"), events(&[])];
    let outcome = play_kind(Kind::ReferenceGrant, Some("node"), &answers).await;
    let versions: Vec<_> = outcome.asked.iter().map(|it| it.head.uri.path().split('/').nth(3).unwrap()).collect();
    assert_eq!(versions, ["v1", "v1beta1", "v1beta1", "v1", "v1"]);
    assert_eq!(outcome.names, ["b"]);
    assert!(outcome.report.missing_kinds.is_empty());
}

#[tokio::test]
async fn a_429_within_a_watch_pauses_it_and_causes_no_relist() {
    let throttled = events(&[added("7", "b"), ("ERROR", json!({"code": 429, "details": {"retryAfterSeconds": 2}}))]);
    let outcome = play(&[listing("5", "a"), throttled, empty_at("10"), events(&[])]).await;
    assert_eq!(outcome.requests(), [LIST, &watch_from("5"), VERSION_CHECK, &watch_from("7")]);
    assert!(outcome.asked[2].at - outcome.asked[1].at >= Duration::from_secs(2));
    assert_eq!(outcome.names, ["a", "b"]);
}

#[tokio::test]
async fn a_missing_kind_costs_one_watch_of_its_crds_metadata() {
    let outcome = play(&[refused(404), no_definition(), events(&[])]).await;
    assert_eq!(outcome.requests(), [LIST, CRD_LIST, CRD_WATCH]);
    assert!(outcome.asked[2].head.headers["accept"].to_str().unwrap().contains("as=PartialObjectMetadata;"));
    assert_eq!(outcome.report.missing_kinds, ["SessionPolicy"]);
    assert!(outcome.report.failing.is_empty());
}

#[tokio::test]
async fn a_kind_is_listed_even_if_it_is_served_later_than_its_crd_arrives() {
    let arrival = events(&[added("3", "sessionpolicies.nodeway.dev")]);
    let outcome = play(&[refused(404), no_definition(), arrival, refused(404), listing("5", "a"), events(&[])]).await;
    assert_eq!(outcome.requests(), [LIST, CRD_LIST, CRD_WATCH, LIST, LIST, &watch_from("5")]);
    assert_eq!(outcome.names, ["a"]);
    assert!(outcome.report.missing_kinds.is_empty());
}

#[tokio::test]
async fn a_router_is_not_ready_until_it_may_both_list_and_watch() {
    let lists_later = vec![refused(403), listing("5", "a"), events(&[])];
    let watches_later = vec![listing("5", "a"), refused(403), empty_at("5"), events(&[])];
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
    let outcome = play(&[listing("5", "a"), broken_off, refused(403), listing("6", "a"), events(&[])]).await;
    assert_eq!(outcome.unready, None);
    assert!(outcome.report.failing.is_empty());
}
