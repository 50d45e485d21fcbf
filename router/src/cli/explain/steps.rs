//! Says how each table on a request's way was decided.

use super::report::{Contender, Loser, Share, ShareTarget, Step, Winner};
use crate::routing::decide::{Decision, RouteOutcome};
use crate::routing::snapshot::{EndpointSet, Snapshot};
use crate::routing::{Backend, RequestView, RouteEntry, Rule, Table, Target};

pub(super) fn steps(
    snapshot: &Snapshot,
    top: &[&Table],
    decision: &Decision,
    request: &RequestView,
    to_service: bool,
) -> Vec<Step> {
    let mut steps = Vec::new();
    let (mut tables, mut delegated_to) = (top.to_vec(), None);
    for (candidate, backend) in choices(decision) {
        steps.push(step(snapshot, &tables, delegated_to.take(), Some((candidate, backend)), request));
        if let Some(Backend { target: Target::Route(child), .. }) = backend {
            tables = snapshot.children.get(child).into_iter().map(|table| table.for_request(to_service)).collect();
            delegated_to = Some(child.to_string());
        }
    }
    if let RouteOutcome::NoRule = decision.end {
        steps.push(step(snapshot, &tables, delegated_to, None, request));
    }
    steps
}

/// The winner of each table, and its backend unless that could not be resolved.
fn choices<'s>(decision: &Decision<'s>) -> impl Iterator<Item = (&'s RouteEntry, Option<&'s Backend>)> {
    let last = match &decision.end {
        RouteOutcome::NoRule => None,
        RouteOutcome::Unresolved { candidate, .. } => Some((*candidate, None)),
        RouteOutcome::Pods { candidate, choice } => Some((*candidate, Some(choice.backend))),
    };
    decision.parents.iter().map(|parent| (parent.candidate, Some(parent.backend))).chain(last)
}

/// The part of all such requests that the weights send the way of `decision`; 0 for an unresolved backend.
pub(super) fn likelihood(decision: &Decision) -> f64 {
    choices(decision).map(|(candidate, backend)| backend.map_or(0.0, |it| share(&candidate.rule, it))).product()
}

fn share(rule: &Rule, backend: &Backend) -> f64 {
    let total: f64 = rule.backends.iter().map(|backend| f64::from(backend.weight)).sum();
    f64::from(backend.weight) / total.max(1.0)
}

fn step(
    snapshot: &Snapshot,
    tables: &[&Table],
    delegated_to: Option<String>,
    won: Option<(&RouteEntry, Option<&Backend>)>,
    request: &RequestView,
) -> Step {
    let loser = |candidate: &RouteEntry, reason| Loser {
        contender: contender(candidate),
        reason,
        path_matches: candidate.matcher.path.matches(request),
    };
    let (mut lost, mut outranked, mut winning_table) = (Vec::new(), Vec::new(), None);
    for (nth, table) in tables.iter().enumerate() {
        for candidate in table.candidates() {
            match (won, winning_table) {
                (Some((winner, _)), None) if std::ptr::eq(winner, candidate) => winning_table = Some(nth),
                (Some((winner, _)), Some(winning_table)) => {
                    if !same_rule(&winner.rule, &candidate.rule) && candidate.matcher.matches(request) {
                        let advantage = if nth == winning_table || winner.matcher.grpc != candidate.matcher.grpc {
                            winner.advantage_over(candidate)
                        } else {
                            "a more specific hostname"
                        };
                        outranked.push(loser(candidate, format!("matches too, but the winner has {advantage}")));
                    }
                }
                _ => {
                    let overruled = match won {
                        Some((winner, _)) if winner.matcher.grpc => "matches, but GRPCRoutes are tried first",
                        Some(_) => "matches, but so does a rule of higher priority in its namespace",
                        None => "matches, but the first rule that does has no CORS filter to answer the preflight",
                    };
                    lost.push(loser(candidate, candidate.matcher.mismatch(request).unwrap_or(overruled.into())));
                }
            }
        }
    }
    let winner = won.map(|(candidate, chosen)| {
        let backends = candidate.rule.backends.iter().map(|backend| Share {
            target: target(snapshot, &backend.target),
            weight: backend.weight,
            share: share(&candidate.rule, backend),
            chosen: chosen.is_some_and(|chosen| std::ptr::eq(chosen, backend)),
        });
        Winner { contender: contender(candidate), backends: backends.collect() }
    });
    Step { delegated_to, lost, winner, outranked }
}

fn same_rule(one: &Rule, other: &Rule) -> bool {
    one.route == other.route && one.index == other.index
}

fn contender(RouteEntry { rule, matcher, priority, .. }: &RouteEntry) -> Contender {
    Contender {
        kind: rule.route.kind.to_string(),
        route: format!("{}/{}", rule.route.namespace, rule.route.name),
        rule: rule.index,
        rule_name: rule.name.as_deref().map(str::to_owned),
        priority: *priority,
        conditions: matcher.to_string(),
    }
}

fn target(snapshot: &Snapshot, target: &Target) -> ShareTarget {
    match target {
        Target::Pods(pool) => {
            let pool = snapshot.pool(*pool);
            let pods = pool.endpoints.chunk_by(|one, other| one.pod == other.pod);
            let ready_pods = pods.filter(|addresses| addresses.iter().any(|endpoint| endpoint.ready)).count();
            ShareTarget::Pods { backend: pool_name(pool), ready_pods }
        }
        Target::Route(route) => ShareTarget::Route { route: route.to_string() },
        Target::Unresolved(reason) => ShareTarget::Unresolved { reason: reason.to_string() },
    }
}

pub(super) fn pool_name(pool: &EndpointSet) -> String {
    format!("{}/{}:{}", pool.namespace, pool.name, pool.port)
}
