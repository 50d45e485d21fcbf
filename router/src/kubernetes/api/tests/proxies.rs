use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;

use http::Version;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::credentials::get;
use super::server::{Protocol, Server, api, base64, self_signed};
use crate::kubernetes::api::proxy::Stream;
use crate::kubernetes::credentials::config_of;
use crate::protocol::tls::provider;

/// Only the proxy knows this name.
const SERVER: &str = "https://api.test:6443";

/// Starts a proxy that leads `me` with the password `p@ss` to `server`, and returns a kubeconfig's `cluster` for it.
async fn behind_proxy(server: &Server, scheme: &'static str, password: &str) -> Value {
    let certificate = self_signed("127.0.0.1");
    let key = PrivateKeyDer::Pkcs8(certificate.signing_key.serialize_der().into());
    let tls = rustls::ServerConfig::builder_with_provider(provider().clone()).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth().with_single_cert(vec![certificate.cert.der().clone()], key).unwrap();
    let tls = TlsAcceptor::from(Arc::new(tls));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("{scheme}me:{password}@{}", listener.local_addr().unwrap());
    let target: SocketAddr = server.url.trim_start_matches("https://").parse().unwrap();
    tokio::spawn(async move {
        loop {
            let (stream, _) = listener.accept().await.unwrap();
            match scheme {
                "https://" => tokio::spawn(http(tls.accept(stream).await.unwrap(), target)),
                "socks5://" => tokio::spawn(socks(stream, target)),
                _ => tokio::spawn(http(stream, target)),
            };
        }
    });
    let authorities = base64(server.certificate.cert.pem() + &certificate.cert.pem());
    json!({"server": SERVER, "certificate-authority-data": authorities, "proxy-url": url})
}

async fn http(stream: impl Stream, target: SocketAddr) {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(stream.read_line(&mut head).await.unwrap(), 0);
    }
    assert!(head.starts_with("CONNECT api.test:6443 HTTP/1.1\r\n"), "{head}");
    if !head.contains(&format!("Proxy-Authorization: Basic {}\r\n", base64("me:p@ss"))) {
        return stream.write_all(b"HTTP/1.1 407 Log in\r\n\r\n").await.unwrap();
    }
    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    let _ = copy_bidirectional(&mut stream, &mut TcpStream::connect(target).await.unwrap()).await;
}

async fn socks(mut stream: TcpStream, target: SocketAddr) {
    let exchanges: [(&[u8], &[u8]); 3] = [
        (b"\x05\x01\x02", b"\x05\x02"),
        (b"\x01\x02me\x04p@ss", b"\x01\x00"),
        (b"\x05\x01\x00\x03\x08api.test\x19\x2b", b"\x05\x00\x00\x01\0\0\0\0\0\0"),
    ];
    for (expected, answer) in exchanges {
        let mut asked = vec![0; expected.len()];
        stream.read_exact(&mut asked).await.unwrap();
        assert_eq!(asked, expected);
        stream.write_all(answer).await.unwrap();
    }
    let _ = copy_bidirectional(&mut stream, &mut TcpStream::connect(target).await.unwrap()).await;
}

#[tokio::test]
async fn requests_and_port_forwards_go_through_each_kind_of_proxy() {
    for scheme in ["http://", "", "https://", "socks5://"] {
        let server = Server::start(Protocol::Http2).await;
        let client = api(behind_proxy(&server, scheme, "p%40ss").await, json!({"token": "t"})).await.unwrap();
        get(&client).await.unwrap();
        // This server does not switch protocols.
        assert!(Api::<Pod>::namespaced(client.clone(), "a").portforward("b", &[80]).await.is_err());
        get(&client).await.unwrap();
        let asked = server.asked();
        let ways: Vec<_> = asked.iter().map(|it| (it.connection, it.head.version)).collect();
        assert_eq!(ways, [(0, Version::HTTP_2), (1, Version::HTTP_11), (0, Version::HTTP_2)], "{scheme}");
        assert_eq!(["upgrade", "authorization"].map(|name| &asked[1].head.headers[name]), ["websocket", "Bearer t"]);
        assert!(asked.iter().all(|it| !it.head.headers.contains_key("proxy-authorization")));
    }
}

#[tokio::test]
async fn a_proxy_that_refuses_is_named_without_its_password() {
    let server = Server::start(Protocol::Http2).await;
    let client = api(behind_proxy(&server, "http://", "hush").await, json!({})).await.unwrap();
    let error = get(&client).await.unwrap_err().to_string();
    assert!(error.contains("through the proxy 127.0.0.1:") && error.contains("authorization required"), "{error}");
    assert!(!error.contains("hush"), "{error}");
}

#[test]
fn no_proxy_exempts_a_server_from_https_proxy_but_not_from_its_proxy_url() {
    const PROXY: &str = "http://proxy.test:3128/";
    // Only a process of its own can safely have other variables.
    if std::env::var("HTTPS_PROXY").as_deref() != Ok(PROXY) {
        let mut test = Command::new(std::env::current_exe().unwrap());
        test.arg("no_proxy_exempts_a_server").env("HTTPS_PROXY", PROXY).env("NO_PROXY", "").env("no_proxy", "a.test,");
        let printed = String::from_utf8(test.output().unwrap().stdout).unwrap();
        return assert!(printed.contains("ok. 1 passed"), "{printed}");
    }
    for (cluster, is_proxied) in [
        (json!({"server": "https://api.b.test"}), true),
        (json!({"server": "https://api.a.test"}), false),
        (json!({"server": "https://api.a.test", "proxy-url": PROXY}), true),
    ] {
        let file = json!({
            "clusters": [{"name": "c", "cluster": cluster}],
            "contexts": [{"name": "x", "context": {"cluster": "c"}}],
        });
        let config = config_of(serde_json::from_value(file).unwrap(), Some("x".into())).unwrap();
        assert_eq!(config.proxy_url.map(|url| url.to_string()).as_deref(), is_proxied.then_some(PROXY), "{cluster}");
    }
}
