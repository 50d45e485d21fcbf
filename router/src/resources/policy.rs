//! SessionPolicy and XBackendTrafficPolicy, checked and in one form.

use super::finding::{At, Report, SPEC};
use super::head::Head;
use super::persistence::{self, positive_duration};
use super::service::DEFAULT_AFFINITY_TIMEOUT;
use super::spec::{AffinityBy, AffinitySpec, BackendTrafficPolicySpec, SessionPolicySpec, TargetRefSpec};
use super::{Kind, ObjectKey, Referent, SessionSettings, values};
use crate::session::AffinityKey;

#[derive(Debug)]
pub struct Policy {
    pub targets: Box<[PolicyTarget]>,
    pub persistence: Option<SessionSettings>,
    pub affinity: Option<AffinityKey>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct PolicyTarget {
    pub key: ObjectKey,
    /// A rule of a route, or a port of a Service.
    pub section: Option<Box<str>>,
}

pub(super) fn session(spec: SessionPolicySpec, head: &Head, report: &mut Report) -> Policy {
    if spec.persistence.is_none() && spec.affinity.is_none() {
        report.error(SPEC, "does nothing; add `persistence`, `affinity` or both");
    }
    let kinds = [Kind::Service, Kind::XBackend, Kind::HttpRoute, Kind::ExtendedHttpRoute, Kind::GrpcRoute];
    let at = SPEC.field("persistence");
    Policy {
        targets: targets(spec.target_refs, &kinds, head, report),
        persistence: spec.persistence.and_then(|spec| persistence::convert(spec, at.field("name"), at, report)),
        affinity: spec.affinity.and_then(|spec| affinity(spec, SPEC.field("affinity"), report)),
    }
}

pub(super) fn backend_traffic(spec: BackendTrafficPolicySpec, head: &Head, report: &mut Report) -> Policy {
    if spec.retry_constraint.is_some() {
        report.warn(
            SPEC.field("retryConstraint"),
            "is not supported, and is ignored; limit `retry.attempts` on the rule",
        );
    }
    let at = SPEC.field("sessionPersistence");
    Policy {
        targets: targets(spec.target_refs, &[Kind::Service, Kind::XBackend], head, report),
        persistence: spec.session_persistence.and_then(|spec| persistence::upstream(spec, at, report)),
        affinity: None,
    }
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

fn affinity(spec: AffinitySpec, at: At<'_>, report: &mut Report) -> Option<AffinityKey> {
    let timeout = spec.timeout.and_then(|text| report.accept(at.field("timeout"), positive_duration(&text)));
    if timeout.is_some() && spec.by != AffinityBy::SourceIP {
        report.warn(at.field("timeout"), "is ignored, as only SourceIP affinity is remembered; remove it");
    }
    let key = match (spec.by, spec.name.as_deref().filter(|name| !name.is_empty())) {
        (AffinityBy::SourceIP, None) => {
            Ok(AffinityKey::SourceIp { timeout: timeout.unwrap_or(DEFAULT_AFFINITY_TIMEOUT) })
        }
        (AffinityBy::SourceIP, Some(_)) => Err("does not apply to SourceIP; remove it, or change `by`".to_owned()),
        (by, None) => Err(format!("is required for affinity by {by:?}; add it")),
        (AffinityBy::Header, Some(name)) => values::header_name(name).map(AffinityKey::Header),
        (AffinityBy::Cookie, Some(name)) => values::cookie_name(name).map(|name| AffinityKey::Cookie(name.into())),
        (AffinityBy::QueryParam, Some(name)) => Ok(AffinityKey::QueryParam(name.into())),
    };
    report.accept(at.field("name"), key)
}
