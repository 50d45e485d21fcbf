//! `nodeway status`.

use std::fmt::Write as _;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use crate::datapath::Report;
use crate::kubernetes;
use crate::process::admin::DEFAULT_ADDRESS;
use crate::process::admin::status::{Backend, Status};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The maximum number of names in a table cell. `--json` shows all of them.
const LISTED: usize = 4;

const EXAMPLES: &str = "\
Examples:
  nodeway status
  kubectl -n nodeway-system exec daemonset/nodeway -- nodeway status --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The router's admin address
    #[arg(long, env = "NODEWAY_ADMIN", value_name = "ADDR", default_value_t = DEFAULT_ADDRESS)]
    #[arg(value_parser = super::values::address)]
    admin: SocketAddr,

    /// Print JSON
    #[arg(long, env = "NODEWAY_JSON")]
    json: bool,
}

pub fn run(mut args: Args) -> anyhow::Result<ExitCode> {
    // In the router's own pod, `NODEWAY_ADMIN` holds the bind address, which may be unspecified.
    if args.admin.ip().is_unspecified() {
        args.admin.set_ip(DEFAULT_ADDRESS.ip());
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let admin = args.admin;
    let page =
        runtime.block_on(async { timeout(REQUEST_TIMEOUT, fetch(admin)).await.context("the request timed out")? });
    let advice = "is it running, and is --admin right?";
    let page = page.with_context(|| format!("cannot get the status of the router at {admin} ({advice})"))?;
    let status: Status =
        serde_json::from_slice(&page).with_context(|| format!("the response from {admin} is not a Nodeway status"))?;
    if args.json {
        return super::output::print(format!("{:#}\n", serde_json::from_slice::<serde_json::Value>(&page)?));
    }
    super::output::print(describe(&status))
}

async fn fetch(admin: SocketAddr) -> anyhow::Result<Bytes> {
    let stream = tokio::net::TcpStream::connect(admin).await?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = http::Request::get("/status").header("host", admin.to_string()).body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = body.collect().await?.to_bytes();
    let text = String::from_utf8_lossy(&body);
    ensure!(head.status.is_success(), "{}: {}", head.status, text.lines().next().unwrap_or(""));
    Ok(body)
}

fn describe(status: &Status) -> String {
    let node = status.node.as_ref().map(|node| format!(" on {node}")).unwrap_or_default();
    let state = status.not_ready_because.as_ref().map_or("ready".into(), |why| format!("not ready: {why}"));
    let mut out = format!("nodeway {}{node}, {state}\n", status.version);
    if let Some(config) = &status.config {
        let age = jiff::SignedDuration::from_secs(config.age_seconds as i64);
        let counts = format!(
            "routes {}, invalid {}, broken files {}",
            config.routes, config.invalid_routes, config.broken_files
        );
        let _ = writeln!(out, "Config:      changed {age:#} ago; {counts}");
    }
    if let Some(report) = &status.kubernetes {
        kubernetes(&mut out, report);
    }
    let _ = writeln!(out, "Connections: {}\nAffinity:    {} entries", status.connections, status.affinity_entries);
    match &status.datapath {
        Some(report) => datapath(&mut out, report),
        None => out.push_str("Datapath:    off, so only Gateways are served\n"),
    }
    let unrouted =
        status.unrouted.iter().map(|it| [it.service.clone(), it.connections.to_string(), it.reconnect.clone()]);
    table(&mut out, ["UNROUTED TO", "CONNECTIONS", "RECONNECT"], unrouted);
    let services = status.services.iter().map(|service| {
        let affinity = if service.affinity { "source IP" } else { "-" };
        [service.name.clone(), list(&service.addresses), affinity.into(), list(&service.routes)]
    });
    table(&mut out, ["SERVICE", "ADDRESS", "AFFINITY", "ROUTES"], services);
    let refusing = status.services.iter().filter(|service| service.refuses_when_down);
    table(&mut out, ["REFUSED WHILE NO ROUTER RUNS"], refusing.map(|service| [service.name.clone()]));
    let listeners = status.gateways.iter().map(|listener| {
        let address = format!("{}://{}", if listener.tls { "https" } else { "http" }, listener.address);
        [listener.name.clone(), address, listener.hostname.clone().unwrap_or("*".into()), list(&listener.routes)]
    });
    table(&mut out, ["LISTENER", "ADDRESS", "HOSTNAME", "ROUTES"], listeners);
    table(&mut out, ["BACKEND", "READY", "DRAINING", "ENDPOINTS"], status.backends.iter().map(backend));
    let endpoints = status.backends.iter().flat_map(|backend| backend.endpoints.iter().map(move |it| (backend, it)));
    let set_aside = endpoints.filter_map(|(backend, endpoint)| {
        let pod = endpoint.pod.clone().unwrap_or("-".into());
        Some([backend.name.clone(), pod, endpoint.address.to_string(), endpoint.set_aside.clone()?])
    });
    table(&mut out, ["SET ASIDE IN", "POD", "ADDRESS", "REASON"], set_aside);
    out
}

fn kubernetes(out: &mut String, report: &kubernetes::Report) {
    let state = if report.failing.is_empty() {
        "connected"
    } else {
        "API server requests are failing; serving the last known configuration"
    };
    let _ = writeln!(out, "Kubernetes:  {state}{}", if report.leader { "; this router writes statuses" } else { "" });
    let mut failing: Vec<_> = report.failing.iter().collect();
    failing.sort_by_key(|failure| (&failure.error, std::cmp::Reverse(failure.for_seconds)));
    for alike in failing.chunk_by(|a, b| a.error == b.error) {
        let [first, rest @ ..] = alike else { continue };
        let others = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        let _ = writeln!(out, "             {}{others}, for {}s: {}", first.what, first.for_seconds, first.error);
    }
    if !report.missing_kinds.is_empty() {
        let _ = writeln!(out, "No CRD for:  {}", report.missing_kinds.join(", "));
    }
}

fn backend(backend: &Backend) -> [String; 4] {
    let ready = backend.endpoints.iter().filter(|endpoint| endpoint.ready).count();
    let addresses: Vec<_> = backend.endpoints.iter().map(|endpoint| endpoint.address).collect();
    [backend.name.clone(), ready.to_string(), (addresses.len() - ready).to_string(), list(&addresses)]
}

fn datapath(out: &mut String, report: &Report) {
    let pods = report.pods.iter().map(|pod| {
        let enrolled = pod.not_enrolled.as_ref().map_or("yes".into(), |why| format!("no: {why}"));
        [format!("{}/{}", pod.namespace, pod.name), list(&pod.addresses), enrolled]
    });
    table(out, ["POD", "ADDRESS", "ENROLLED"], pods);
    let counters =
        [("redirected", &report.redirected), ("bypassed", &report.bypassed)].into_iter().flat_map(|(what, counts)| {
            counts.iter().map(move |(why, count)| [what.to_owned(), why.replace('_', " "), count.to_string()])
        });
    table(out, ["HOOK", "WHY", "CONNECTIONS"], counters);
}

fn list(items: &[impl ToString]) -> String {
    let shown = items.iter().take(LISTED).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    match items.len() {
        0 => "-".into(),
        1..=LISTED => shown,
        all => format!("{shown} and {} more", all - LISTED),
    }
}

/// A table with no rows is left out.
fn table<const N: usize>(out: &mut String, heading: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    if rows.len() == 1 {
        return;
    }
    let widths: [usize; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    out.push('\n');
    for row in &rows {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        let _ = writeln!(out, "{}", cells.join("  ").trim_end());
    }
}
