//! The notes on what a reader might wrongly take from a report: that it is certain, or that routes apply in a chain.

use super::model::Model;
use super::report::{Entry, Report, ShareTarget};
use crate::routing::pipeline::decide::{Decision, RouteOutcome};

pub(super) fn add(report: &mut Report, model: &Model, decision: &Decision) {
    let reasons = live_reasons(report, model, decision);
    if !reasons.is_empty() {
        report.note(format!("a live router may answer otherwise: {}", reasons.join("; ")));
    }
    let (caller, dialled) = match &report.entry {
        Entry::Gateway { .. } => ("a Gateway's requests", String::new()),
        Entry::Service { name, port, .. } => ("requests that a route sends there", format!("{name}:{port}")),
    };
    let routed = model.ports.iter().filter(|known| known.port.routes.is_some());
    let routed = routed.map(|known| model.snapshot.endpoint_set(known.port.endpoint_set).to_string());
    let backends: Vec<_> = pod_backends(report).map(|(name, _)| name.to_owned()).collect();
    for name in routed.filter(|name| *name != dialled && backends.contains(name)) {
        report.note(format!(
            "{name} has routes of its own, but {caller} do not follow them: they go straight to its pods"
        ));
    }
}

/// The winning rules' backends that are Services, each with its number of ready pods.
fn pod_backends(report: &Report) -> impl Iterator<Item = (&str, usize)> {
    let shares = report.steps.iter().flat_map(|step| &step.winner).flat_map(|winner| &winner.backends);
    shares.filter_map(|share| match &share.target {
        ShareTarget::Pods { backend, ready_pods } => Some((backend.as_str(), *ready_pods)),
        _ => None,
    })
}

/// What a router goes by that is not in the resources.
fn live_reasons(report: &Report, model: &Model, decision: &Decision) -> Vec<&'static str> {
    let mut reasons = Vec::new();
    if let RouteOutcome::Pods { choice, .. } = &decision.end {
        let mut winners = report.steps.iter().flat_map(|step| &step.winner);
        let is_split = winners.any(|winner| winner.backends.iter().filter(|it| it.share > 0.0).count() > 1);
        if is_split && !choice.is_sticky() {
            reasons.push("it draws the backend by weight");
        }
        reasons.extend(choice.remembered());
        if pod_backends(report).any(|(_, ready_pods)| ready_pods > 1) {
            reasons.push(match choice.is_sticky() {
                true => "it leaves a pod that keeps failing",
                false => "it chooses the pod by load, and avoids those that fail",
            });
        }
    }
    if model.is_of_cluster && matches!(report.entry, Entry::Service { .. }) {
        reasons.push("a connection that is older than the route, or from a pod that is not enrolled, bypasses it");
    }
    reasons
}
