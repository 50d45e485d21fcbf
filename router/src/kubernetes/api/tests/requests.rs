use std::collections::BTreeSet;
use std::io::Write;
use std::time::Duration;

use flate2::write::GzEncoder;
use futures_util::future::try_join_all;
use http::{StatusCode, Version};
use kube::api::{Patch, PatchParams, PostParams, WatchParams};
use kube::{Client, ResourceExt};
use serde_json::json;
use tokio::time::timeout;

use super::raw;
use super::server::{Asked, MAX_STREAMS, Protocol, Server, api};
use crate::config::resources::Kind;
use crate::kubernetes::api::throttle::retry_after;
use crate::kubernetes::api::{Collection, Error};
use crate::kubernetes::watch::list;

const SECOND: Duration = Duration::from_secs(1);

fn services() -> Collection {
    Collection::of(Kind::Service)
}

/// The watch stays open until the result is dropped.
async fn watch(client: &Client) -> Result<impl Sized + use<>, Error> {
    Ok(services().api(client, "v1").watch(&WatchParams::default(), "1").await?)
}

async fn names(client: &Client) -> Result<Vec<String>, Error> {
    list(client, &services(), |object| Some(object.name_any())).await
}

fn connections(asked: &[Asked]) -> usize {
    asked.iter().map(|request| request.connection).collect::<BTreeSet<_>>().len()
}

#[tokio::test]
async fn watches_share_one_connection_unless_the_server_lacks_http2() {
    for (protocol, version, expected) in [
        (Protocol::Http2, Version::HTTP_2, 1),
        (Protocol::Http1, Version::HTTP_11, 16),
        (Protocol::Plain, Version::HTTP_11, 16),
    ] {
        let server = Server::start(protocol).await;
        let api = server.api().await;
        let _open = try_join_all((0..16).map(|_| watch(&api))).await.unwrap();
        let asked = server.asked();
        assert_eq!((asked[0].head.version, connections(&asked)), (version, expected), "{protocol:?}");
        for _ in 0..10 {
            services().get(&api, "a").await.unwrap();
        }
        assert!(connections(&server.asked()) <= 2, "{protocol:?} connections are not reused");
    }
}

#[tokio::test]
async fn a_second_connection_opens_at_the_servers_limit_of_streams() {
    let server = Server::start(Protocol::Http2).await;
    let (api, mut open) = (server.api().await, Vec::new());
    for (watches, connection) in [(MAX_STREAMS, 0), (3, 1)] {
        for _ in 0..watches {
            open.push(timeout(30 * SECOND, watch(&api)).await.unwrap().unwrap());
        }
        assert!(server.asked().iter().all(|request| request.connection == connection));
    }
}

#[tokio::test]
async fn lists_watches_and_writes_wait_for_retry_after() {
    let check = async |status, verb| {
        let server = Server::start(Protocol::Http2).await;
        let api = server.api().await;
        let object = raw(json!({"metadata": {"name": "a"}}));
        let services = services().api(&api, "v1");
        server.answer(status, &[("retry-after", "2")], "");
        match verb {
            "list" => names(&api).await.map(drop),
            "watch" => watch(&api).await.map(drop),
            "create" => services.create(&PostParams::default(), &object).await.map(drop).map_err(Error::from),
            _ => services
                .patch_status("a", &PatchParams::default(), &Patch::Merge(&object))
                .await
                .map(drop)
                .map_err(Error::from),
        }
        .unwrap();
        let [first, second] = &server.asked()[..] else { panic!("{verb} was not sent twice") };
        assert!(second.at - first.at >= 2 * SECOND, "{verb}");
    };
    tokio::join!(check(429, "list"), check(429, "watch"), check(429, "create"), check(503, "patch"));
}

#[tokio::test]
async fn a_caller_that_gives_up_cannot_cut_the_wait_short_and_other_kinds_go_on() {
    let server = Server::start(Protocol::Http2).await;
    let api = server.api().await;
    server.answer(500, &[("retry-after", "200")], "");
    assert!(services().get(&api, "a").await.unwrap_err().is(StatusCode::INTERNAL_SERVER_ERROR));
    for _ in 0..3 {
        assert!(timeout(SECOND / 10, services().get(&api, "b")).await.is_err());
    }
    timeout(30 * SECOND, Collection::of(Kind::Pod).get(&api, "c")).await.unwrap().unwrap();
    let paths: Vec<_> = server.asked().iter().map(|request| request.head.uri.path().to_owned()).collect();
    assert_eq!(paths, ["/api/v1/services/a", "/api/v1/pods/c"]);
}

#[tokio::test]
async fn lasting_throttling_is_reported() {
    let server = Server::start(Protocol::Http2).await;
    (0..3).for_each(|_| server.answer(429, &[], r#"{"code": 429, "message": "too many requests"}"#));
    let error = services().get(&server.api().await, "a").await.unwrap_err();
    assert_eq!(error.to_string(), "too many requests (429 Too Many Requests)");
}

#[test]
fn retry_after_is_a_number_or_a_date() {
    let seconds = |status, value: &str| {
        let headers = [(http::header::RETRY_AFTER, value.parse().unwrap())].into_iter().collect();
        retry_after(StatusCode::from_u16(status).unwrap(), &headers).map(|delay| delay.as_secs())
    };
    let past = "Sun, 06 Nov 1994 08:49:37 GMT";
    for (status, value, expected) in [
        (429, "7", Some(7)),
        (429, "0", Some(1)),
        (429, "-3", Some(1)),
        (429, past, Some(1)),
        (504, "3", Some(3)),
        (503, "soon", None),
        (404, "3", None),
    ] {
        assert_eq!(seconds(status, value), expected, "{status} {value}");
    }
    assert!(seconds(503, "Fri, 01 Jan 2100 00:00:00 GMT") > Some(3600));
}

#[tokio::test]
async fn a_list_is_decompressed_and_followed_to_its_last_page() {
    let server = Server::start(Protocol::Http2).await;
    let items: Vec<_> = (0..5000).map(|number| json!({"metadata": {"name": number.to_string()}})).collect();
    let mut gzip = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(gzip, "{}", json!({"items": items, "metadata": {"continue": "a=b"}})).unwrap();
    server.answer(200, &[("content-encoding", "gzip")], gzip.finish().unwrap());
    server.answer(200, &[], r#"{"metadata": {"resourceVersion": "9"}, "items": [{"metadata": {"name": "5000"}}]}"#);
    let names = names(&server.api().await).await.unwrap();
    assert!(names.into_iter().eq((0..=5000).map(|number| number.to_string())));
    let asked = server.asked();
    let queries: Vec<_> = asked.iter().map(|request| request.head.uri.query().unwrap()).collect();
    assert_eq!(queries, ["", "&continue=a%3Db"]);
    assert_eq!(asked[0].head.headers["accept-encoding"], "gzip");
}

#[tokio::test]
async fn a_list_that_is_cut_short_is_an_error() {
    let server = Server::start(Protocol::Http2).await;
    let list = json!({"metadata": {"resourceVersion": "9"}, "items": [{"metadata": {"name": "a"}}]}).to_string();
    let mut gzip = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(list.as_bytes()).unwrap();
    let compressed = gzip.finish().unwrap();
    server.answer(200, &[("content-encoding", "gzip")], &compressed[..compressed.len() - 1]);
    server.answer(200, &[], &list[..list.len() - 2]);
    let client = server.api().await;
    for _ in 0..2 {
        assert!(matches!(names(&client).await, Err(Error::InvalidResponse(_))));
    }
}

#[tokio::test]
async fn the_kubeconfig_can_turn_compression_off_and_give_the_url_a_path() {
    for protocol in [Protocol::Http2, Protocol::Plain] {
        let server = Server::start(protocol).await;
        let mut cluster = server.cluster();
        (cluster["server"], cluster["disable-compression"]) = (format!("{}/k8s/c1/", server.url).into(), true.into());
        names(&api(cluster, json!({})).await.unwrap()).await.unwrap();
        let head = &server.asked()[0].head;
        assert_eq!((head.uri.path(), head.headers.get("accept-encoding")), ("/k8s/c1/api/v1/services", None));
    }
}

#[tokio::test]
async fn paths_are_those_that_kubernetes_serves() {
    let client = Server::start(Protocol::Plain).await.api().await;
    for (kind, namespace, path) in [
        (Kind::Pod, "", "/api/v1/pods"),
        (Kind::EndpointSlice, "shop", "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices"),
        (Kind::Gateway, "", "/apis/gateway.networking.k8s.io/v1/gateways"),
        (Kind::GatewayClass, "", "/apis/gateway.networking.k8s.io/v1/gatewayclasses"),
        (Kind::SessionPolicy, "", "/apis/nodeway.dev/v1alpha1/sessionpolicies"),
        (Kind::Secret, "a/../b", "/api/v1/namespaces/a%2F..%2Fb/secrets"),
    ] {
        assert_eq!(Collection::of(kind).within(namespace).api(&client, kind.versions()[0]).resource_url(), path);
    }
}
