//! A server on loopback that gives scripted answers, and records what it was asked.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::StreamBody;
use hyper::body::{Frame, Incoming};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use kube::Client;
use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::kubernetes::api::{client, is_watch};
use crate::kubernetes::credentials::{LocalCredentials, config_of};
use crate::protocol::tls::provider;

pub const MAX_STREAMS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http2,
    Http1,
    Plain,
}

pub struct Asked {
    pub connection: usize,
    pub at: Instant,
    pub head: http::request::Parts,
    /// The index in [`Server::clients`] of the certificate that the client showed.
    pub client: Option<usize>,
}

#[derive(Default)]
struct State {
    script: VecDeque<Response<Vec<u8>>>,
    asked: Vec<Asked>,
}

pub struct Server {
    pub url: String,
    pub certificate: CertifiedKey<KeyPair>,
    pub clients: Arc<[CertifiedKey<KeyPair>; 2]>,
    state: Arc<Mutex<State>>,
}

pub fn self_signed(name: &str) -> CertifiedKey<KeyPair> {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

pub fn base64(text: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(text)
}

impl Server {
    /// Its certificate is for `api.test`. Once its script has run out, it answers with an empty list.
    pub async fn start(protocol: Protocol) -> Self {
        let (certificate, clients) = (self_signed("api.test"), Arc::new([self_signed("one"), self_signed("two")]));
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(clients.iter().map(|client| client.cert.der().clone()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider().clone());
        let key = PrivateKeyDer::Pkcs8(certificate.signing_key.serialize_der().into());
        let mut config = rustls::ServerConfig::builder_with_provider(provider().clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier.allow_unauthenticated().build().unwrap())
            .with_single_cert(vec![certificate.cert.der().clone()], key)
            .unwrap();
        config.alpn_protocols.extend((protocol == Protocol::Http2).then(|| b"h2".to_vec()));
        config.alpn_protocols.push(b"http/1.1".to_vec());
        let (acceptor, listener) =
            (TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let scheme = if protocol == Protocol::Plain { "http" } else { "https" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let server = Self { url, certificate, clients: clients.clone(), state: Arc::default() };
        let state = server.state.clone();
        tokio::spawn(async move {
            for connection in 0.. {
                let (stream, _) = listener.accept().await.unwrap();
                if protocol == Protocol::Plain {
                    tokio::spawn(serve(stream, protocol, state.clone(), connection, None));
                } else if let Ok(stream) = acceptor.accept(stream).await {
                    let shown = stream.get_ref().1.peer_certificates().unwrap_or_default();
                    let client = clients.iter().position(|client| shown.contains(client.cert.der()));
                    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                    let protocol = if is_http2 { Protocol::Http2 } else { Protocol::Http1 };
                    tokio::spawn(serve(stream, protocol, state.clone(), connection, client));
                }
            }
        });
        server
    }

    pub fn answer(&self, status: u16, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) {
        let head = headers.iter().fold(Response::builder().status(status), |head, (name, it)| head.header(*name, *it));
        self.state.lock().unwrap().script.push_back(head.body(body.into()).unwrap());
    }

    /// The requests since the last call.
    pub fn asked(&self) -> Vec<Asked> {
        std::mem::take(&mut self.state.lock().unwrap().asked)
    }

    /// The `cluster` of a kubeconfig.
    pub fn cluster(&self) -> Value {
        let authority = base64(self.certificate.cert.pem());
        json!({"server": self.url, "certificate-authority-data": authority, "tls-server-name": "api.test"})
    }

    pub async fn api(&self) -> Client {
        api(self.cluster(), json!({})).await.unwrap()
    }
}

pub async fn api(cluster: Value, user: Value) -> anyhow::Result<Client> {
    let kubeconfig: kube::config::Kubeconfig = serde_json::from_value(json!({
        "clusters": [{"name": "c", "cluster": cluster}],
        "users": [{"name": "u", "user": user}],
        "contexts": [{"name": "x", "context": {"cluster": "c", "user": "u"}}],
        "current-context": "x",
    }))?;
    client(Arc::new(LocalCredentials::new(config_of(kubeconfig, None)?)?)).await
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    protocol: Protocol,
    state: Arc<Mutex<State>>,
    connection: usize,
    client: Option<usize>,
) {
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let is_watch = is_watch(&request);
        let mut state = state.lock().unwrap();
        state.asked.push(Asked { connection, at: Instant::now(), head: request.into_parts().0, client });
        let empty = if is_watch { "" } else { r#"{"metadata": {"resourceVersion": "1"}, "items": []}"# };
        let response = state.script.pop_front().unwrap_or_else(|| Response::new(empty.into()));
        // A real server ends a watch after an error. A script ends one by cutting its last line short.
        let events = String::from_utf8_lossy(response.body());
        let has_ended = events.contains(r#""type":"ERROR""#) || !(events.is_empty() || events.ends_with('\n'));
        let stays_open = is_watch && response.status().is_success() && !has_ended;
        std::future::ready(Ok::<_, Infallible>(response.map(|body| {
            let data = stream::iter([Ok::<_, Infallible>(Frame::data(Bytes::from(body)))]);
            StreamBody::new(data.chain(stream::pending().take(stays_open.into())))
        })))
    });
    let stream = TokioIo::new(stream);
    let _ = if protocol == Protocol::Http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.max_concurrent_streams(MAX_STREAMS).serve_connection(stream, service).await
    } else {
        http1::Builder::new().serve_connection(stream, service).await
    };
}
