//! Counts of requests by route, rule and backend, in a bounded number of series.

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ahash::HashMap;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::routing::snapshot::{EndpointSet, ServiceId};
use crate::routing::{Rule, named_enum};

/// Past this many combinations of labels, the rest are counted together as `other`.
const MAX_SERIES: usize = 2000;
/// How long a series outlives its rule, so that a route that is edited keeps its counts.
const KEPT_UNUSED: Duration = Duration::from_secs(600);

/// The upper bounds of the latency buckets, in microseconds.
pub const LATENCY_BOUNDS: [u64; 12] =
    [500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000];

/// Every value comes from the configuration, none from a request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Labels {
    pub route: Box<str>,
    pub rule: Box<str>,
    pub backend: Box<str>,
    /// The route is a TLSRoute or a TCPRoute, which have metrics of their own.
    pub is_stream: bool,
}

impl Labels {
    pub fn of(rule: Option<&Rule>, set: Option<&EndpointSet>) -> Self {
        let Some(rule) = rule else { return Self::default() };
        Self {
            route: format!("{}/{}", rule.route.namespace, rule.route.name).into(),
            rule: rule.label().into(),
            backend: set.map(EndpointSet::to_string).unwrap_or_default().into(),
            is_stream: rule.route.kind.is_stream(),
        }
    }
}

named_enum! {
    /// What ended a request before its last byte.
    CutBy { Client = "client", Backend = "backend", Timeout = "timeout", }
}

named_enum! {
    /// What a budget made of a retry that a rule asked for.
    RetryOutcome { Refused = "refused", Sent = "sent", }
}

named_enum! {
    /// What became of a span.
    SpanOutcome {
        Exported = "exported",
        /// Its queue was full.
        Dropped = "dropped",
        /// The collector refused it, or could not be reached in time.
        Failed = "failed",
    }
}

named_enum! {
    /// Why a mirror did not get its copy of a request.
    MirrorDrop {
        /// It fell so far behind the body that the caller had no memory for the rest.
        Behind = "behind",
        /// The caller had no memory or sockets to spare for another copy.
        Limit = "limit",
        Unreachable = "unreachable",
        /// It closed its connection, or reset its stream.
        Failed = "failed",
        Timeout = "timeout",
        /// The original request ended before its body did.
        Incomplete = "incomplete",
    }
}

/// In an order that puts the counters of a usual request in two cache lines.
#[derive(Default)]
#[repr(C)]
pub struct Series {
    pub latency_micros: AtomicU64,
    /// 1xx to 5xx.
    pub by_class: [AtomicU64; 5],
    /// One more than there are bounds, for the rest.
    pub latency: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    /// By [`CutBy`].
    pub cut: [AtomicU64; CutBy::ALL.len()],
    /// From clients, and to them.
    pub stream_bytes: [AtomicU64; 2],
}

impl Series {
    /// Counts a request that has ended, or a stream that has been connected or has failed to be.
    pub fn count(&self, status: u16, cut: Option<CutBy>) {
        self.by_class[usize::from(status / 100).clamp(1, 5) - 1].fetch_add(1, Relaxed);
        if let Some(by) = cut {
            self.cut[by as usize].fetch_add(1, Relaxed);
        }
    }

    /// Records the time to a response head.
    pub fn record_latency(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.latency[LATENCY_BOUNDS.iter().take_while(|bound| micros > **bound).count()].fetch_add(1, Relaxed);
        self.latency_micros.fetch_add(micros, Relaxed);
    }
}

/// Counters for a fixed set of label values.
pub struct Tally(Box<[(&'static str, AtomicU64)]>);

impl Tally {
    pub fn new(names: impl IntoIterator<Item = &'static str>) -> Self {
        Self(names.into_iter().map(|name| (name, AtomicU64::new(0))).collect())
    }

    /// `index` is the name's place in the list that made the tally.
    pub fn count(&self, index: usize) {
        self.add(index, 1);
    }

    pub fn add(&self, index: usize, count: usize) {
        self.0[index].1.fetch_add(count as u64, Relaxed);
    }

    pub fn read(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.iter().map(|(name, count)| (*name, count.load(Relaxed)))
    }
}

/// Every series. Workers come here only for the first request of a rule and backend.
#[derive(Default)]
pub struct Traffic(Mutex<HashMap<Labels, (Arc<Series>, Instant)>>);

impl Traffic {
    fn series(&self, mut labels: Labels) -> Arc<Series> {
        let mut all = self.0.lock();
        if all.len() >= MAX_SERIES && !all.contains_key(&labels) {
            labels = Labels { route: "other".into(), rule: "other".into(), backend: "other".into(), ..labels };
        }
        all.entry(labels).or_insert_with(|| (Arc::default(), Instant::now())).0.clone()
    }

    pub fn read(&self) -> Vec<(Labels, Arc<Series>)> {
        let all = self.0.lock().clone();
        all.into_iter().map(|(labels, (series, _))| (labels, series)).sorted_by(|a, b| a.0.cmp(&b.0)).collect()
    }

    /// Forgets the series of rules that have long been gone.
    pub fn prune(&self, now: Instant) {
        self.0.lock().retain(|_, (series, last_held)| {
            if Arc::strong_count(series) > 1 {
                *last_held = now;
            }
            now.duration_since(*last_held) < KEPT_UNUSED
        });
    }
}

/// A rule's address, and its backend's Service and port.
type CacheKey = (usize, Option<(ServiceId, u16)>);

/// A series with its rule's own labels, which the series lacks if it is `other`.
pub struct LabelledSeries {
    pub labels: Labels,
    pub series: Arc<Series>,
    /// Keeps the rule's address from being given to another.
    rule: Option<Weak<Rule>>,
}

/// One worker's map from rules to their series, which needs no lock.
#[derive(Default)]
pub struct SeriesCache(HashMap<CacheKey, Rc<LabelledSeries>>);

impl SeriesCache {
    pub fn get(
        &mut self,
        traffic: &Traffic,
        rule: Option<&Arc<Rule>>,
        set: Option<&EndpointSet>,
    ) -> Rc<LabelledSeries> {
        let key = (rule.map_or(0, |rule| Arc::as_ptr(rule).addr()), set.map(|set| (set.service, set.port)));
        let first = || {
            let labels = Labels::of(rule.map(|rule| &**rule), set);
            Rc::new(LabelledSeries { series: traffic.series(labels.clone()), labels, rule: rule.map(Arc::downgrade) })
        };
        self.0.entry(key).or_insert_with(first).clone()
    }

    pub fn sweep(&mut self) {
        self.0.retain(|_, cached| cached.rule.as_ref().is_none_or(|rule| rule.strong_count() > 0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(number: usize) -> Labels {
        Labels { route: number.to_string().into(), ..Labels::default() }
    }

    #[test]
    fn series_past_the_limit_are_counted_together() {
        let traffic = Traffic::default();
        for number in 0..MAX_SERIES + 50 {
            traffic.series(route(number)).count(200, None);
        }
        let all = traffic.read();
        let (_, other) = all.iter().find(|(labels, _)| &*labels.route == "other").unwrap();
        assert_eq!((all.len(), other.by_class[1].load(Relaxed)), (MAX_SERIES + 1, 50));
    }

    #[test]
    fn only_series_that_no_worker_holds_are_forgotten() {
        let traffic = Traffic::default();
        let _held = traffic.series(route(1));
        traffic.series(route(2));
        traffic.prune(Instant::now() + KEPT_UNUSED);
        assert_eq!(traffic.read().into_iter().map(|(labels, _)| labels).collect::<Vec<_>>(), [route(1)]);
    }
}
