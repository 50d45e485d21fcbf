//! The admin port: probes, metrics, status and the tap. It changes nothing, and shows configuration and requests only on loopback.

pub mod drain;
mod metrics;
mod page;
mod router;
pub mod sessions;
pub mod status;
mod tap;

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ALLOW, HOST};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use page::{Endless, Page, json, render, text};
pub use router::Router;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use crate::kubernetes::Health;

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9901);
/// Past this many connections the oldest is closed, so that idle ones cannot lock the kubelet's probes out.
const MAX_CONNECTIONS: usize = 32;
/// The proxy process of a router that was killed holds the port for a moment longer than its agent.
const BIND_TIMEOUT: Duration = Duration::from_millis(300);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// The listener is non-blocking.
pub fn bind(chosen: Option<SocketAddr>) -> anyhow::Result<Option<std::net::TcpListener>> {
    let address = chosen.unwrap_or(DEFAULT_ADDRESS);
    let start = Instant::now();
    let bound = loop {
        match listen(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && start.elapsed() < BIND_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(10))
            }
            bound => break bound,
        }
    };
    let bound = bound.and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    let problem = match bound {
        Ok(listener) => return Ok(Some(listener)),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            format!("the admin port {address} is taken: stop the program that has it, or choose another with --admin")
        }
        Err(error) => format!("cannot listen on the admin address {address} ({error}): choose another with --admin"),
    };
    anyhow::ensure!(chosen.is_none(), problem);
    tracing::warn!("running without an admin port; {problem}");
    Ok(None)
}

/// `[::]` is every address of the pod, also on a node that has IPv6 turned off.
pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    std::net::TcpListener::bind(address).or_else(|error| match error.raw_os_error() {
        Some(libc::EAFNOSUPPORT) if address.ip().is_unspecified() => {
            std::net::TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()))
        }
        _ => Err(error),
    })
}

pub async fn serve(listener: TcpListener, router: Arc<Router>) {
    accept(listener, move |peer, request| answer(router.clone(), peer, request)).await;
}

pub async fn serve_controller(listener: TcpListener, health: Arc<Health>) {
    accept(listener, move |_, request| answer_for_controller(health.clone(), request)).await;
}

async fn accept<F>(listener: TcpListener, answer: impl Fn(IpAddr, Request<Incoming>) -> F + Clone + 'static)
where
    F: Future<Output = Page> + 'static,
{
    let mut open = Vec::<(AbortHandle, Rc<Cell<bool>>)>::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|(connection, is_endless)| !connection.is_finished() && !is_endless.get());
        if open.len() >= MAX_CONNECTIONS {
            open.remove(0).0.abort();
        }
        let answer = answer.clone();
        let is_endless = Rc::new(Cell::new(false));
        let noted = is_endless.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let reads = [Method::GET, Method::HEAD].contains(request.method());
            let page = answer(peer.ip(), request);
            let noted = noted.clone();
            async move {
                let page = if reads { page.await } else { method_not_allowed() };
                noted.set(page.extensions().get::<Endless>().is_some());
                Ok::<_, Infallible>(page)
            }
        });
        let connection = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(16 * 1024)
            .serve_connection(TokioIo::new(stream), service);
        let task = tokio::task::spawn_local(drive(connection, is_endless.clone()));
        open.push((task.abort_handle(), is_endless));
    }
}

async fn drive(connection: impl Future, is_endless: Rc<Cell<bool>>) {
    let mut connection = pin!(connection);
    let ended = tokio::time::timeout(CONNECTION_TIMEOUT, &mut connection).await;
    if ended.is_err() && is_endless.get() {
        connection.await;
    }
}

async fn answer(router: Arc<Router>, peer: IpAddr, request: Request<Incoming>) -> Page {
    let query = request.uri().query().unwrap_or_default();
    match request.uri().path() {
        "/readyz" => probe(router.readiness_failure().as_deref()),
        "/livez" => probe(router.liveness_failure()),
        "/metrics" => render(metrics::CONTENT_TYPE, move || metrics::render(router).ok()).await,
        "/drain" => answer_drain(router, query).await,
        "/sessions" if is_local(peer, &request) => json(move || sessions::SessionCounts::of(&router)).await,
        "/sessions" => text(StatusCode::FORBIDDEN, "sessions are shown only on loopback: use kubectl nodeway sessions"),
        "/status" if is_local(peer, &request) => json(move || status::Status::of(&router)).await,
        "/status" => text(StatusCode::FORBIDDEN, "status is shown only on loopback: use kubectl exec or port-forward"),
        "/tap" if is_local(peer, &request) => tap::answer(router.proxy.tap.clone(), query).await,
        "/tap" => text(StatusCode::FORBIDDEN, "requests are shown only on loopback: use kubectl nodeway tap"),
        _ => text(StatusCode::NOT_FOUND, "try /readyz, /livez, /metrics, /status, /sessions or /tap"),
    }
}

async fn answer_drain(router: Arc<Router>, query: &str) -> Page {
    let Some(question) = drain::Question::parse(query) else {
        return text(StatusCode::BAD_REQUEST, "this page is for the controller, and takes address=IP and pod=NUMBER");
    };
    // A stuck worker may hold a request that it has not counted yet.
    let Some(watched) = router.watched().filter(|_| router.workers.all_alive()) else {
        return text(StatusCode::SERVICE_UNAVAILABLE, "the router is not counting sessions");
    };
    json(move || question.answer(&router, watched)).await
}

async fn answer_for_controller(health: Arc<Health>, request: Request<Incoming>) -> Page {
    match request.uri().path() {
        "/readyz" => probe(health.controller_readiness_failure().as_deref()),
        // The process exits if its other thread dies, and the Lease expires if that thread hangs.
        "/livez" => probe(None),
        "/metrics" => render(metrics::CONTENT_TYPE, move || metrics::render_controller(health).ok()).await,
        _ => text(StatusCode::NOT_FOUND, "try /readyz, /livez or /metrics"),
    }
}

fn probe(problem: Option<&str>) -> Page {
    problem.map_or_else(|| text(StatusCode::OK, "ok"), |why| text(StatusCode::SERVICE_UNAVAILABLE, why))
}

fn method_not_allowed() -> Page {
    let mut refusal = text(StatusCode::METHOD_NOT_ALLOWED, "the admin port is read-only");
    refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    refusal
}

/// Requires a loopback peer and a local Host. The Host check prevents DNS rebinding from a web page.
fn is_local(peer: IpAddr, request: &Request<Incoming>) -> bool {
    let host = request.headers().get(HOST).and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    let is_address = |host: &str| host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    peer.to_canonical().is_loopback() && host.is_none_or(|host| !host.host().contains('.') || is_address(host.host()))
}
