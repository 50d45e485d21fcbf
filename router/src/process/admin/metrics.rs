//! The metrics page. It is put together at each scrape, from counters that the parts keep for themselves.

use std::fmt;
use std::iter::zip;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::status::Unrouted;
use super::{Router, sessions};
use crate::datapath::Report;
use crate::ipc::protocol::AgentReport;
use crate::kubernetes;
use crate::proxy::telemetry::{CutBy, LATENCY_BOUNDS, Labels, Series, panic_count};
use crate::sys::now_ms;

/// Prometheus's own text format, which every scraper reads. In it a counter's descriptor carries `_total` too.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(router: Arc<Router>) -> Result<String, fmt::Error> {
    encode(move |page| {
        let agent = router.agent_report();
        page.traffic(&router)?;
        page.active_sessions(&router)?;
        page.config(&router)?;
        page.process(&router, &agent)?;
        if let Some(health) = &router.cluster {
            page.kubernetes(&health.report())?;
        }
        if let Some(report) = agent.datapath() {
            page.datapath(&report)?;
            page.bypass(&router, &report)?;
        }
        Ok(())
    })
}

pub fn render_controller(health: Arc<kubernetes::Health>) -> Result<String, fmt::Error> {
    encode(move |page| {
        // Not `build_info`, by which the alerts and the dashboard find routers.
        let version = [(env!("CARGO_PKG_VERSION"), 1)];
        page.by(Gauge, ("controller_build_info", "version"), "The running version.", version)?;
        let is_ready = health.controller_readiness_failure().is_none();
        page.one(Gauge, "ready", "1 while /readyz answers 200.", is_ready.into())?;
        page.kubernetes(&health.report())
    })
}

fn encode(write: impl Fn(&mut Page) -> fmt::Result + Send + Sync + 'static) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("nodeway");
    registry.register_collector(Box::new(Scrape(write)));
    let mut page = String::new();
    text::encode_registry(&mut page, &registry)?;
    Ok(page)
}

#[derive(derive_more::Debug)]
#[debug("Scrape")]
struct Scrape<F>(F);

impl<F: Fn(&mut Page) -> fmt::Result + Send + Sync + 'static> Collector for Scrape<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        (self.0)(&mut Page(encoder))
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

fn pairs(labels: &Labels) -> [(&str, &str); 3] {
    [("route", &labels.route), ("rule", &labels.rule), ("backend", &labels.backend)]
}

impl Page<'_> {
    fn one(&mut self, kind: MetricType, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, kind)?.encode_gauge(&(value as i64))
    }

    fn by<K: AsRef<str>>(
        &mut self,
        kind: MetricType,
        (name, label): (&str, &str),
        help: &str,
        values: impl IntoIterator<Item = (K, u64)>,
    ) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, kind)?;
        for (key, value) in values {
            metric.encode_family(&[(label, key.as_ref())])?.encode_gauge(&(value as i64))?;
        }
        Ok(())
    }

    /// A counter with the labels of each series and one more, whose values `counts` gives with their counts.
    fn by_series<'s, I: IntoIterator<Item = (&'static str, &'s AtomicU64)>>(
        &mut self,
        (name, label): (&str, &str),
        help: &str,
        all: &'s [(Labels, Arc<Series>)],
        counts: impl Fn(&'s Series) -> I,
    ) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, Counter)?;
        for (labels, series) in all {
            let [route, rule, backend] = pairs(labels);
            for (key, count) in counts(series) {
                let count = count.load(Relaxed) as i64;
                metric.encode_family(&[route, rule, backend, (label, key)])?.encode_gauge(&count)?;
            }
        }
        Ok(())
    }

    fn traffic(&mut self, router: &Router) -> fmt::Result {
        let proxy = &router.proxy;
        let (streams, all): (Vec<_>, Vec<_>) = proxy.traffic.read().into_iter().partition(|(it, _)| it.is_stream);
        let help = "Connections that TLS and TCP routes took.";
        self.by_series(("streams_total", "outcome"), help, &streams, |series| {
            [("connected", &series.by_class[1]), ("failed", &series.by_class[4])]
        })?;
        let help = "The bytes of those that have ended.";
        self.by_series(("stream_bytes_total", "direction"), help, &streams, |it| zip(["in", "out"], &it.stream_bytes))?;
        self.by_series(("requests_total", "code"), "Requests that have ended.", &all, |series| {
            let counts = zip(["1xx", "2xx", "3xx", "4xx", "5xx"], &series.by_class);
            // Always export 2xx and 5xx, even at zero: alerts divide their rates, and a rate needs an initial sample.
            counts.filter(|(class, count)| count.load(Relaxed) > 0 || matches!(*class, "2xx" | "5xx"))
        })?;
        let help = "Requests that ended before their last byte, by what ended them.";
        self.by_series(("requests_cut_total", "by"), help, &all, |series| {
            zip(CutBy::ALL.map(CutBy::name), &series.cut).filter(|(_, count)| count.load(Relaxed) > 0)
        })?;
        let help = "Time from the request head to the response head.";
        let mut latency = self.0.encode_descriptor("request_duration_seconds", help, None, Histogram)?;
        for (labels, series) in &all {
            let bounds = LATENCY_BOUNDS.iter().map(|micros| *micros as f64 / 1e6).chain([f64::INFINITY]);
            let buckets: Vec<_> = bounds.zip(series.latency.iter().map(|count| count.load(Relaxed))).collect();
            let sum = series.latency_micros.load(Relaxed) as f64 / 1e6;
            let count = buckets.iter().map(|(_, count)| count).sum();
            latency.encode_family(&pairs(labels))?.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        let help = "Error responses generated by the router.";
        self.by(Counter, ("errors_total", "reason"), help, proxy.failures.read())?;
        let help = "Responses by session outcome.";
        self.by(Counter, ("sessions_total", "outcome"), help, proxy.session_outcomes.read())?;
        self.by(Counter, ("retries_total", "outcome"), "Retries that rules asked for.", proxy.retries.read())?;
        let help = "Mirrored requests that their mirror did not get whole, or did not answer.";
        self.by(Counter, ("mirror_dropped_total", "reason"), help, proxy.mirror_drops.read())?;
        self.by(Counter, ("spans_total", "outcome"), "Spans of sampled requests.", proxy.tracer.outcomes.read())?;
        let help = "Times that an endpoint was set aside.";
        self.by(Counter, ("endpoint_ejections_total", "reason"), help, proxy.ejections.read())?;
        let mut set_aside =
            self.0.encode_descriptor("endpoint_set_aside", "1 for each endpoint that is set aside.", None, Gauge)?;
        let now_ms = now_ms();
        for set in &proxy.snapshot.load().endpoint_sets {
            for (endpoint, cause) in set.endpoints.iter().filter_map(|it| Some((it, it.load.set_aside(now_ms)?))) {
                let backend = set.to_string();
                let address = endpoint.address.to_string();
                let pod = endpoint.name.as_deref().unwrap_or_default();
                let labels = [("backend", &*backend), ("endpoint", &address), ("pod", pod), ("reason", cause.name())];
                set_aside.encode_family(&labels)?.encode_gauge(&1_i64)?;
            }
        }
        let sizes = proxy.sessions.table_sizes();
        let tables = [("learned", Some(sizes.learned)), ("affinity", sizes.affinity)];
        let tables = tables.into_iter().filter_map(|(table, size)| Some((table, size? as u64)));
        self.by(Gauge, ("session_table_entries", "table"), "Entries of the session tables in the process.", tables)?;
        if let Some(store) = proxy.sessions.store() {
            let help = "0 while requests go on without the session store.";
            self.one(Gauge, "session_store_up", help, store.is_up().into())?;
            let help = "Times that a request waited for the session store.";
            self.by(Counter, ("session_store_waits_total", "outcome"), help, store.waits())?;
        }
        let open = router.workers.connections().enumerate().map(|(worker, open)| (worker.to_string(), open as u64));
        self.by(Gauge, ("connections", "worker"), "Open client connections.", open)
    }

    fn active_sessions(&mut self, router: &Router) -> fmt::Result {
        let help = "Sessions that this router has seen within their idle timeout, or else within 30 minutes.";
        let mut active = self.0.encode_descriptor("active_sessions", help, None, Gauge)?;
        for each in sessions::chosen_pods(router) {
            let labels = [("backend", &*each.backend), ("pod", &*each.pod)];
            active.encode_family(&labels)?.encode_gauge(&(each.sessions.count() as i64))?;
        }
        Ok(())
    }

    fn config(&mut self, router: &Router) -> fmt::Result {
        let Some(config) = router.config.load_full() else { return Ok(()) };
        let applied = config.applied_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let summary = &config.summary;
        self.one(Counter, "config_updates_total", "Configurations applied.", config.updates)?;
        for (name, help, value) in [
            ("config_applied_timestamp_seconds", "When the configuration last changed.", applied as usize),
            ("config_routes", "Routes in the configuration.", summary.routes),
            ("config_invalid_routes", "Routes that are invalid, or have an invalid rule.", summary.invalid_routes),
            ("config_services", "Services in the configuration.", summary.services),
            ("config_endpoints", "Endpoints in the configuration.", summary.endpoints),
            ("config_broken_files", "Files that no longer parse.", config.broken_files),
        ] {
            self.one(Gauge, name, help, value as u64)?;
        }
        Ok(())
    }

    fn kubernetes(&mut self, report: &kubernetes::Report) -> fmt::Result {
        let stale = report.failing.iter().map(|failure| failure.for_seconds).max();
        let help = "0 while API server requests are failing and the last known configuration is served.";
        self.one(Gauge, "kubernetes_connected", help, stale.is_none().into())?;
        let help = "How long API server requests have been failing.";
        self.one(Gauge, "kubernetes_stale_seconds", help, stale.unwrap_or(0))?;
        let help = "1 on the holder of the Lease, which writes statuses and Services.";
        self.one(Gauge, "kubernetes_leader", help, report.leader.into())?;
        let help = "Watches that could not resume and listed their objects again.";
        self.one(Counter, "kubernetes_relists_total", help, report.relists)?;
        let writes = [("ok", report.writes), ("failed", report.failed_writes)];
        self.by(Counter, ("kubernetes_writes_total", "outcome"), "Writes of statuses, Services and slices.", writes)
    }

    fn process(&mut self, router: &Router, agent: &AgentReport) -> fmt::Result {
        self.by(Gauge, ("build_info", "version"), "The running version.", [(env!("CARGO_PKG_VERSION"), 1)])?;
        self.one(Gauge, "ready", "1 while /readyz answers 200.", router.readiness_failure().is_none().into())?;
        self.one(Gauge, "sockets", "Open client and backend sockets.", router.proxy.descriptors.used() as u64)?;
        let help = "Memory that is charged to callers for their connections, requests and buffers.";
        self.one(Gauge, "caller_memory_bytes", help, router.proxy.memory.used() as u64)?;
        let help = "Stalled connections and streams that were reset to free memory.";
        self.one(Counter, "memory_resets_total", help, router.proxy.memory.resets())?;
        let help = "Panics, each of which ended a connection.";
        self.one(Counter, "panics_total", help, panic_count() + agent.panics)?;
        self.one(Counter, "proxy_restarts_total", "Times that the proxy process died.", router.restarts)?;
        let access = router.proxy.access_log.as_ref().map_or(0, |log| log.dropped());
        let help = "Log lines dropped because their reader was too slow.";
        let dropped = [("router", router.log.dropped() + agent.dropped_log_lines), ("access", access)];
        self.by(Counter, ("log_dropped_lines_total", "log"), help, dropped)
    }

    fn bypass(&mut self, router: &Router, report: &Report) -> fmt::Result {
        let help = "Connections that the connect hook refused because no router served their pod.";
        self.one(Counter, "hook_refused_total", help, report.refused)?;
        let help = "Connections that were closed, or told to go away, because they bypassed the router.";
        let closings = router.closings.lock().clone();
        self.by(Counter, ("unrouted_closed_total", "service"), help, closings)?;
        let help = "Open connections to a routed port that bypass the router.";
        let mut open = self.0.encode_descriptor("unrouted_connections", help, None, Gauge)?;
        for each in Unrouted::by_service(report, &router.proxy.snapshot.load()) {
            let labels = [("service", &*each.service), ("reconnect", &*each.reconnect)];
            open.encode_family(&labels)?.encode_gauge(&(each.connections as i64))?;
        }
        Ok(())
    }

    fn datapath(&mut self, report: &Report) -> fmt::Result {
        let help = "Connections that the connect hook redirected.";
        self.by(Counter, ("hook_redirected_total", "outcome"), help, report.redirected.clone())?;
        let help = "Connections to a Service with routes or affinity that the connect hook did not redirect.";
        self.by(Counter, ("hook_bypassed_total", "reason"), help, report.bypassed.clone())?;
        self.one(Counter, "hook_lost_total", "Connections closed because their destination was lost.", report.lost)?;
        let help = "Source-IP affinity entries evicted from a full map.";
        self.one(Counter, "affinity_evictions_total", help, report.affinity_evictions)?;
        let state = |pod: &crate::datapath::PodReport| match &pod.not_enrolled {
            None => "enrolled",
            Some(reason) if reason.is_fault() => "failed",
            Some(_) => "skipped",
        };
        let count = |name| (name, report.pods.iter().filter(|pod| state(pod) == name).count() as u64);
        self.by(Gauge, ("pods", "state"), "This node's pods.", ["enrolled", "skipped", "failed"].map(count))?;
        self.one(Gauge, "routers", "Routers on this node with a fresh lease.", report.routers as u64)?;
        let maps = || report.maps.iter();
        let help = "Entries of each eBPF map.";
        self.by(Gauge, ("map_entries", "map"), help, maps().map(|(name, size)| (name, size.entries as u64)))?;
        let help = "The most entries that each eBPF map holds.";
        self.by(Gauge, ("map_capacity", "map"), help, maps().map(|(name, size)| (name, size.capacity as u64)))
    }
}
