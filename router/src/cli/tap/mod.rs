//! `nodeway tap`: shows requests as they end, counts them by backend, or shows the failures of the past.

mod follow;
mod requests;
mod summary;

use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, StringValueParser, TypedValueParser};
use follow::follow;
use requests::Printer;

use super::output::warn;
use super::routers::{Router, Routers};
use crate::proxy::limits::duration;
use crate::proxy::telemetry::tap::{Query, Statuses};

const SUMMARY_TIME: Duration = Duration::from_secs(5);

pub const EXAMPLES: &str = "\
Examples:
  nodeway tap --service web
  nodeway tap --errors --since 5m
  nodeway tap --service web --summary
  nodeway tap --id 4bf92f3577b34da6a3ce929d0e0e4736 --since 1h --json";

#[derive(clap::Args)]
pub struct Options {
    /// Only requests that dialled this Service, or have it as their backend
    #[arg(long, env = "NODEWAY_SERVICE", value_name = "[NAMESPACE/]NAME", value_parser = name)]
    service: Option<String>,

    /// Only requests that took this route
    #[arg(long, env = "NODEWAY_ROUTE", value_name = "[NAMESPACE/]NAME", value_parser = name)]
    route: Option<String>,

    /// Only requests that this pod sent, or that were tried on it
    #[arg(long, env = "NODEWAY_POD", value_name = "[NAMESPACE/]NAME", value_parser = name)]
    pod: Option<String>,

    /// Only requests with one of these statuses, such as 503 or 429,5xx
    #[arg(long, env = "NODEWAY_STATUS", value_name = "CODES")]
    #[arg(value_parser = StringValueParser::new().try_map(Statuses::try_from))]
    status: Option<Statuses>,

    /// Only failures: server errors, the router's own errors, cut responses, and requests that got no response
    #[arg(long, env = "NODEWAY_ERRORS")]
    errors: bool,

    /// Only requests with this X-Request-ID, trace id or session id
    #[arg(long, env = "NODEWAY_ID", value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,

    /// Print the failures of this much of the past, such as 5m, and exit. A router keeps its last 10,000
    #[arg(long, env = "NODEWAY_SINCE", value_name = "TIME", value_parser = duration)]
    #[arg(conflicts_with_all = ["summary", "duration"])]
    since: Option<Duration>,

    /// Count requests, and then print each backend's share and failures
    #[arg(long, env = "NODEWAY_SUMMARY")]
    summary: bool,

    /// Exit after this long [default: never, or 5s with --summary]
    #[arg(long = "for", env = "NODEWAY_FOR", value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,

    /// Print JSON, one object on each line. A request's is as in the access log
    #[arg(long, env = "NODEWAY_JSON")]
    json: bool,
}

/// A name that no object can have would match nothing, without a word.
fn name(text: &str) -> Result<String, &'static str> {
    let is_name = |part: &str| !part.is_empty() && !part.contains([':', ' ']);
    if text.split('/').count() <= 2 && text.split('/').all(is_name) {
        return Ok(text.to_owned());
    }
    Err("write a name, such as web or shop/web, with no port")
}

impl Options {
    /// Whether the flags say by themselves where to look, so that the context's namespace would only be in the way.
    pub fn needs_no_namespace(&self) -> bool {
        let names = [&self.service, &self.route, &self.pod];
        self.id.is_some() || names.into_iter().flatten().any(|name| name.contains('/'))
    }
}

pub async fn show(routers: &Routers, options: Options) -> anyhow::Result<()> {
    let Options { service, route, pod, status, errors, id, since, summary, duration, json } = options;
    let namespace = routers.namespace().map(str::to_owned);
    let within = namespace.as_ref().map(|name| format!(" in namespace {name} (-A is for all)")).unwrap_or_default();
    let since_ms = since.map(|age| age.as_millis() as u64);
    let query = Query { namespace, service, route, pod, status, errors, id, since_ms, summary };
    let path = format!("/tap?{}", serde_urlencoded::to_string(query)?);
    let printer = Printer::new(json, matches!(routers, Routers::Cluster(..)));
    if since.is_some() {
        let pages = routers.ask(async |router: &Router| router.read(&path).await).await?.answered;
        if pages.iter().all(|(_, page)| page.is_empty()) {
            warn(&format!("no failure matches{within}"));
        }
        printer.print_sorted(pages.iter().map(|(_, page)| &page[..]))?;
    } else if summary {
        let duration = duration.unwrap_or(SUMMARY_TIME);
        let notice = format!("counting requests{within} for {duration:?}");
        follow(routers, &path, duration, &notice, move |lines| summary::print(lines, json)).await?;
    } else {
        let duration = duration.unwrap_or(Duration::MAX);
        let notice = format!("waiting for requests{within}");
        follow(routers, &path, duration, &notice, move |lines| printer.print_each(lines)).await?;
    }
    Ok(())
}
