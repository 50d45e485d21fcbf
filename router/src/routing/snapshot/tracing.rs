//! The settings by which requests are traced, from an XTelemetryPolicy or from the environment.

use std::sync::Arc;

use http::{HeaderMap, HeaderName};

use super::ServiceId;
use crate::protocol::message::TraceParent;
use crate::routing::EndpointSetId;

/// The bits of a trace id that W3C Trace Context and OpenTelemetry's samplers take to be random.
const RANDOM_BITS: u32 = 56;

#[derive(Clone, Debug)]
pub struct Tracing {
    pub settings: Arc<TraceSettings>,
    pub collector: Collector,
    /// The headers that the settings name, and that carry sessions' tokens. No span gets them.
    pub hidden: Arc<[HeaderName]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Collector {
    /// The one that `OTEL_EXPORTER_OTLP_ENDPOINT` names.
    OfEnvironment,
    /// Spans outlive their snapshot, and in a later one `set` may be another port's. `service` and `port` show that.
    Pods { set: EndpointSetId, service: ServiceId, port: u16 },
}

#[derive(Debug, Default)]
pub struct TraceSettings {
    pub sampler: Sampler,
    pub service_name: Option<String>,
    pub span_name: Option<String>,
    pub attributes: Vec<(String, AttributeSource)>,
    /// For the requests to the collector.
    pub headers: HeaderMap,
}

#[derive(Debug, PartialEq, Eq)]
pub enum AttributeSource {
    Literal(String),
    /// Of the request, or else of the response.
    Header(HeaderName),
    /// The key of one of the router's own attributes.
    Attribute(String),
}

/// Both rates are from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    /// For the requests that the caller does not decide.
    pub rate: f64,
    /// For those that the caller has sampled. `None` ignores the caller's decision.
    pub rate_of_sampled: Option<f64>,
}

/// The caller decides, and the router starts no trace.
impl Default for Sampler {
    fn default() -> Self {
        Self { rate: 0.0, rate_of_sampled: Some(1.0) }
    }
}

impl Sampler {
    /// The id of the request's trace, if the request is sampled.
    pub fn sample(&self, parent: Option<TraceParent>) -> Option<u128> {
        if let (Some(parent), Some(rate)) = (parent, self.rate_of_sampled) {
            // Not by the id: a caller that samples by it would have left only ids that pass.
            return (parent.is_sampled() && fastrand::f64() < rate).then_some(parent.trace_id);
        }
        // By the id, so that all routers on a trace's way agree.
        let trace_id = parent.map_or_else(|| fastrand::u128(1..), |parent| parent.trace_id);
        let threshold = ((1.0 - self.rate) * (1_u64 << RANDOM_BITS) as f64) as u128;
        (trace_id % (1 << RANDOM_BITS) >= threshold).then_some(trace_id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 requests are sampled, to the nearest 250: without a parent, under an unsampled one, and under a
    /// sampled one.
    fn shares(rate: f64, rate_of_sampled: Option<f64>) -> [usize; 3] {
        fastrand::seed(1);
        let sampler = Sampler { rate, rate_of_sampled };
        [None, Some(0), Some(1)].map(|flags| {
            let parent = || flags.map(|flags| TraceParent { trace_id: fastrand::u128(1..), span_id: 1, flags });
            let count = (0..1000).filter(|_| sampler.sample(parent()).is_some()).count();
            if count == 0 || count == 1000 { count } else { ((count + 125) / 250 * 250).clamp(1, 999) }
        })
    }

    #[test]
    fn the_callers_decision_counts_unless_it_is_ignored() {
        assert_eq!(shares(0.0, Some(1.0)), [0, 0, 1000]);
        assert_eq!(shares(0.25, Some(0.5)), [250, 0, 500]);
        assert_eq!(shares(0.25, None), [250; 3]);
        assert_eq!([shares(0.0, None), shares(1.0, None)], [[0; 3], [1000; 3]]);
    }

    #[test]
    fn routers_with_one_rate_agree_on_a_trace() {
        let sampler = Sampler { rate: 0.5, rate_of_sampled: None };
        for (trace_id, is_sampled) in [(u128::MAX, true), (1 << 55, true), ((1 << 55) - 1, false), (1 << 56, false)] {
            let parent = TraceParent { trace_id, span_id: 1, flags: 0 };
            assert!((0..20).all(|_| sampler.sample(Some(parent)) == is_sampled.then_some(trace_id)));
        }
    }
}
