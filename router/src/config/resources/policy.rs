//! SessionPolicy, XBackendTrafficPolicy, XTelemetryPolicy and BackendTLSPolicy, checked and in one form.

use std::time::Duration;

use super::persistence::{self, positive_duration};
use super::schema::{
    AffinityBy, AffinitySpec, BackendTlsPolicySpec, BackendTrafficPolicySpec, RetryConstraintSpec, SessionPolicySpec,
    TargetRefSpec, TelemetryPolicySpec,
};
use super::service::DEFAULT_AFFINITY_TIMEOUT;
use super::{
    At, BackendTlsSettings, Head, Kind, ObjectKey, Reference, Referent, SessionSettings, TracingMode, backend_tls,
    values,
};
use crate::routing::Source;
use crate::routing::session_config::{Affinity, AffinityKey, MaxLoad};
use crate::routing::snapshot::RetryLimit;

#[derive(Debug, Default)]
pub struct Policy {
    pub targets: Box<[PolicyTarget]>,
    pub persistence: Option<SessionSettings>,
    /// The compiler sets `picks_backend` for each target.
    pub affinity: Option<Affinity>,
    pub retry_limit: Option<RetryLimit>,
    /// `Some` for every BackendTLSPolicy, valid or not.
    pub tls: Option<BackendTlsSettings>,
    /// `Some` for every XTelemetryPolicy, valid or not.
    pub tracing: Option<TracingMode>,
}

impl Policy {
    pub fn collector(&self) -> Option<&Reference> {
        if let Some(TracingMode::Enabled { collector, .. }) = &self.tracing { Some(collector) } else { None }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct PolicyTarget {
    pub key: ObjectKey,
    /// A rule of a route, a port of a Service or a listener of a Gateway.
    pub section: Option<Box<str>>,
}

pub(super) fn session(spec: SessionPolicySpec, head: &Head, at: At<'_>) -> Policy {
    if spec.persistence.is_none() && spec.affinity.is_none() {
        at.error("does nothing; add `persistence`, `affinity` or both");
    }
    let kinds = [
        Kind::Service,
        Kind::XBackend,
        Kind::HttpRoute,
        Kind::ExtendedHttpRoute,
        Kind::GrpcRoute,
        Kind::TlsRoute,
        Kind::TcpRoute,
        Kind::Gateway,
    ];
    let session_at = at.field("persistence");
    Policy {
        targets: targets(spec.target_refs, &kinds, head, at),
        persistence: spec.persistence.and_then(|spec| persistence::convert(spec, session_at.field("name"), session_at)),
        affinity: spec.affinity.and_then(|spec| affinity(spec, at.field("affinity"))),
        ..Policy::default()
    }
}

pub(super) fn backend_traffic(spec: BackendTrafficPolicySpec, head: &Head, at: At<'_>) -> Policy {
    let session_at = at.field("sessionPersistence");
    Policy {
        targets: targets(spec.target_refs, &[Kind::Service, Kind::XBackend], head, at),
        persistence: spec.session_persistence.and_then(|spec| persistence::upstream(spec, session_at)),
        retry_limit: spec.retry_constraint.map(|spec| retry_limit(spec, at.field("retryConstraint"))),
        ..Policy::default()
    }
}

pub(super) fn backend_tls(spec: BackendTlsPolicySpec, head: &Head, at: At<'_>) -> Policy {
    let targets = targets(spec.target_refs, &[Kind::Service, Kind::XBackend], head, at);
    let settings = backend_tls::convert(spec.validation, &head.key, at.field("validation"));
    Policy { targets, tls: Some(settings), ..Policy::default() }
}

pub(super) fn telemetry(spec: TelemetryPolicySpec, head: &Head, at: At<'_>) -> Policy {
    let targets = targets(spec.target_refs, &[Kind::Gateway], head, at);
    if targets.iter().any(|target| target.section.is_some()) {
        at.field("targetRefs").error("the policy applies to whole Gateways; remove `sectionName`");
    }
    let at = at.field("tracing");
    let tracing = at.accept(spec.tracing.ok_or("is required; add it"));
    let mode = tracing.map_or(TracingMode::Default, |spec| super::telemetry::convert(spec, &head.key, at));
    Policy { targets, tracing: Some(mode), ..Policy::default() }
}

/// The defaults and the bounds are those of upstream's CRD.
fn retry_limit(spec: RetryConstraintSpec, at: At<'_>) -> RetryLimit {
    let budget_at = at.field("budget");
    let rate_at = at.field("minRetryRate");
    let interval = |at: At<'_>, text: Option<String>, default: &str, shortest: Duration| {
        let interval = values::duration(text.as_deref().unwrap_or(default)).and_then(|interval| {
            let fits = (shortest..=Duration::from_secs(3600)).contains(&interval);
            fits.then_some(interval).ok_or_else(|| format!("must be from {shortest:?} to 1h"))
        });
        at.field("interval").accept(interval).unwrap_or(shortest)
    };
    let limit = RetryLimit {
        percent: spec.budget.percent.unwrap_or(20),
        interval: interval(budget_at, spec.budget.interval, "10s", Duration::from_secs(1)),
        min_count: spec.min_retry_rate.count.unwrap_or(10),
        min_interval: interval(rate_at, spec.min_retry_rate.interval, "1s", Duration::from_millis(1)),
    };
    if limit.percent > 100 {
        budget_at.field("percent").error("must be from 0 to 100");
    }
    if !(1..=1_000_000).contains(&limit.min_count) {
        rate_at.field("count").error("must be from 1 to 1000000");
    }
    limit
}

fn targets(specs: Vec<TargetRefSpec>, kinds: &[Kind], head: &Head, at: At<'_>) -> Box<[PolicyTarget]> {
    let at = at.field("targetRefs");
    if specs.is_empty() {
        at.error("is required; name at least one target");
    }
    let targets = at.each(specs, |spec, at| {
        let group = spec.group.as_deref().or_else(|| Kind::named(&spec.kind).map(Kind::group)).unwrap_or_default();
        match Referent::new(group, &spec.kind, None, &spec.name, &head.key) {
            Referent::Known(key) if kinds.contains(&key.kind) => {
                Some(PolicyTarget { key, section: spec.section_name.filter(|name| !name.is_empty()).map(Into::into) })
            }
            other => at.field("kind").reject(other.mismatch(kinds)),
        }
    });
    targets.into()
}

fn affinity(spec: AffinitySpec, at: At<'_>) -> Option<Affinity> {
    let advice = "must be from 1 to 1000; it is a multiple of the mean, such as 1.25";
    let max_load = spec.max_load.and_then(|multiple| at.field("maxLoad").accept(MaxLoad::new(multiple).ok_or(advice)));
    let timeout = spec.timeout.and_then(|text| at.field("timeout").accept(positive_duration(&text)));
    if timeout.is_some() && spec.by != AffinityBy::SourceIP {
        at.field("timeout").warn("is ignored, as only SourceIP affinity is remembered; remove it");
    }
    let key = match (spec.by, spec.name.as_deref().filter(|name| !name.is_empty())) {
        (AffinityBy::SourceIP, None) => {
            Ok(AffinityKey::SourceIp { timeout: timeout.unwrap_or(DEFAULT_AFFINITY_TIMEOUT) })
        }
        (AffinityBy::Path, None) => Ok(AffinityKey::Path),
        (by @ (AffinityBy::SourceIP | AffinityBy::Path), Some(_)) => {
            Err(format!("does not apply to {by:?}; remove it, or change `by`"))
        }
        (by, None) => Err(format!("is required for affinity by {by:?}; add it")),
        (AffinityBy::Header, Some(name)) => values::header_name(name).map(Source::Header).map(AffinityKey::Value),
        (AffinityBy::Cookie, Some(name)) => {
            values::cookie_name(name).map(|name| AffinityKey::Value(Source::Cookie(name.into())))
        }
        (AffinityBy::QueryParam, Some(name)) => Ok(AffinityKey::Value(Source::QueryParam(name.into()))),
    };
    Some(Affinity { by: at.field("name").accept(key)?, picks_backend: false, max_load })
}
