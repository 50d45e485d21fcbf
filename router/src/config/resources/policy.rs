//! SessionPolicy, XBackendTrafficPolicy, XTelemetryPolicy and BackendTLSPolicy, checked and in one form.

use std::time::Duration;

use super::finding::{At, Report, SPEC};
use super::head::Head;
use super::persistence::{self, positive_duration};
use super::schema::{
    AffinityBy, AffinitySpec, BackendTlsPolicySpec, BackendTrafficPolicySpec, RetryConstraintSpec, SessionPolicySpec,
    TargetRefSpec, TelemetryPolicySpec,
};
use super::service::DEFAULT_AFFINITY_TIMEOUT;
use super::{
    BackendTlsSettings, Kind, ObjectKey, Reference, Referent, SessionSettings, TracingMode, backend_tls, values,
};
use crate::routing::session_config::{AffinityKey, MaxLoad};
use crate::routing::snapshot::RetryLimit;

#[derive(Debug, Default)]
pub struct Policy {
    pub targets: Box<[PolicyTarget]>,
    pub persistence: Option<SessionSettings>,
    pub affinity: Option<AffinityKey>,
    /// The bound of `affinity`.
    pub max_load: Option<MaxLoad>,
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

pub(super) fn session(spec: SessionPolicySpec, head: &Head, report: &mut Report) -> Policy {
    if spec.persistence.is_none() && spec.affinity.is_none() {
        report.error(SPEC, "does nothing; add `persistence`, `affinity` or both");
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
    let at = SPEC.field("persistence");
    Policy {
        targets: targets(spec.target_refs, &kinds, head, report),
        persistence: spec.persistence.and_then(|spec| persistence::convert(spec, at.field("name"), at, report)),
        max_load: spec.affinity.as_ref().and_then(|spec| max_load(spec.max_load?, report)),
        affinity: spec.affinity.and_then(|spec| affinity(spec, SPEC.field("affinity"), report)),
        ..Policy::default()
    }
}

pub(super) fn backend_traffic(spec: BackendTrafficPolicySpec, head: &Head, report: &mut Report) -> Policy {
    let at = SPEC.field("sessionPersistence");
    Policy {
        targets: targets(spec.target_refs, &[Kind::Service, Kind::XBackend], head, report),
        persistence: spec.session_persistence.and_then(|spec| persistence::upstream(spec, at, report)),
        retry_limit: spec.retry_constraint.map(|spec| retry_limit(spec, SPEC.field("retryConstraint"), report)),
        ..Policy::default()
    }
}

pub(super) fn backend_tls(spec: BackendTlsPolicySpec, head: &Head, report: &mut Report) -> Policy {
    let targets = targets(spec.target_refs, &[Kind::Service, Kind::XBackend], head, report);
    let settings = backend_tls::convert(spec.validation, &head.key, SPEC.field("validation"), report);
    Policy { targets, tls: Some(settings), ..Policy::default() }
}

pub(super) fn telemetry(spec: TelemetryPolicySpec, head: &Head, report: &mut Report) -> Policy {
    let targets = targets(spec.target_refs, &[Kind::Gateway], head, report);
    if targets.iter().any(|target| target.section.is_some()) {
        report.error(SPEC.field("targetRefs"), "the policy applies to whole Gateways; remove `sectionName`");
    }
    let at = SPEC.field("tracing");
    let tracing = report.accept(at, spec.tracing.ok_or("is required; add it".to_owned()));
    let mode = tracing.map_or(TracingMode::Default, |spec| super::telemetry::convert(spec, &head.key, at, report));
    Policy { targets, tracing: Some(mode), ..Policy::default() }
}

/// The defaults and the bounds are those of upstream's CRD.
fn retry_limit(spec: RetryConstraintSpec, at: At<'_>, report: &mut Report) -> RetryLimit {
    let budget_at = at.field("budget");
    let rate_at = at.field("minRetryRate");
    let mut interval = |at: At<'_>, text: Option<String>, default: &str, shortest: Duration| {
        let interval = values::duration(text.as_deref().unwrap_or(default)).and_then(|interval| {
            let fits = (shortest..=Duration::from_secs(3600)).contains(&interval);
            fits.then_some(interval).ok_or_else(|| format!("must be from {shortest:?} to 1h"))
        });
        report.accept(at.field("interval"), interval).unwrap_or(shortest)
    };
    let limit = RetryLimit {
        percent: spec.budget.percent.unwrap_or(20),
        interval: interval(budget_at, spec.budget.interval, "10s", Duration::from_secs(1)),
        min_count: spec.min_retry_rate.count.unwrap_or(10),
        min_interval: interval(rate_at, spec.min_retry_rate.interval, "1s", Duration::from_millis(1)),
    };
    if limit.percent > 100 {
        report.error(budget_at.field("percent"), "must be from 0 to 100");
    }
    if !(1..=1_000_000).contains(&limit.min_count) {
        report.error(rate_at.field("count"), "must be from 1 to 1000000");
    }
    limit
}

fn targets(specs: Vec<TargetRefSpec>, kinds: &[Kind], head: &Head, report: &mut Report) -> Box<[PolicyTarget]> {
    let at = SPEC.field("targetRefs");
    if specs.is_empty() {
        report.error(at, "is required; name at least one target");
    }
    let targets = report.each(at, specs, |spec, at, report| {
        let group = spec.group.as_deref().or_else(|| Kind::named(&spec.kind).map(Kind::group)).unwrap_or_default();
        match Referent::new(group, &spec.kind, None, &spec.name, &head.key) {
            Referent::Known(key) if kinds.contains(&key.kind) => {
                Some(PolicyTarget { key, section: spec.section_name.filter(|name| !name.is_empty()).map(Into::into) })
            }
            other => {
                report.error(at.field("kind"), other.mismatch(kinds));
                None
            }
        }
    });
    targets.into()
}

fn max_load(multiple: f64, report: &mut Report) -> Option<MaxLoad> {
    let advice = "must be from 1 to 1000; it is a multiple of the mean, such as 1.25";
    report.accept(SPEC.field("affinity").field("maxLoad"), MaxLoad::new(multiple).ok_or_else(|| advice.to_owned()))
}

fn affinity(spec: AffinitySpec, at: At<'_>, report: &mut Report) -> Option<AffinityKey> {
    let timeout = spec.timeout.and_then(|text| report.accept(at.field("timeout"), positive_duration(&text)));
    if timeout.is_some() && spec.by != AffinityBy::SourceIP {
        report.warn(at.field("timeout"), "is ignored, as only SourceIP affinity is remembered; remove it");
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
        (AffinityBy::Header, Some(name)) => values::header_name(name).map(AffinityKey::Header),
        (AffinityBy::Cookie, Some(name)) => values::cookie_name(name).map(|name| AffinityKey::Cookie(name.into())),
        (AffinityBy::QueryParam, Some(name)) => Ok(AffinityKey::QueryParam(name.into())),
    };
    report.accept(at.field("name"), key)
}
