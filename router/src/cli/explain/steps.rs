//! Says how each table on a request's way was decided.

use super::report::{Contender, Loser, Share, ShareTarget, Step, Winner};
use crate::routing::pipeline::decide::{Decision, RouteOutcome};
use crate::routing::snapshot::Snapshot;
use crate::routing::{Backend, RequestView, RouteEntry, Rule, Table, Target};

const PASSED_OVER: &str = "matches, but is passed over, as its optional backends are missing or have no ready pod";
/// How many decisions are made to find the likeliest.
pub(super) const DRAWS: usize = 256;

pub(super) fn steps(
    snapshot: &Snapshot,
    top: &[&Table],
    decision: &Decision,
    request: &RequestView,
    to_service: bool,
) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut tables = top.to_vec();
    let mut delegated_to = None;
    for (entry, backend) in choices(decision) {
        steps.push(step(snapshot, &tables, delegated_to.take(), Some((entry, backend)), request));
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
        RouteOutcome::Unresolved { entry, .. } => Some((*entry, None)),
        RouteOutcome::Pods { entry, choice } => Some((*entry, choice.baseline_backend().or(Some(choice.backend)))),
    };
    decision.parents.iter().map(|parent| (parent.entry, Some(parent.backend))).chain(last)
}

/// The part of all such requests that the weights send the way of `decision`; 0 for an unresolved backend.
pub(super) fn likelihood(snapshot: &Snapshot, decision: &Decision) -> f64 {
    choices(decision).map(|(entry, backend)| backend.map_or(0.0, |it| share(snapshot, &entry.rule, it))).product()
}

fn share(snapshot: &Snapshot, rule: &Rule, backend: &Backend) -> f64 {
    let total: f64 = rule.backends.iter().map(|backend| f64::from(snapshot.weight_of(backend))).sum();
    f64::from(snapshot.weight_of(backend)) / total.max(1.0)
}

fn step(
    snapshot: &Snapshot,
    tables: &[&Table],
    delegated_to: Option<String>,
    won: Option<(&RouteEntry, Option<&Backend>)>,
    request: &RequestView,
) -> Step {
    let loser = |entry: &RouteEntry, reason| Loser {
        contender: contender(entry),
        reason,
        path_matches: entry.matcher.path.matches(request),
    };
    let mut lost = Vec::new();
    let mut outranked = Vec::new();
    let mut winning_table = None;
    for (nth, table) in tables.iter().enumerate() {
        for entry in table.entries() {
            match (won, winning_table) {
                (Some((winner, _)), None) if std::ptr::eq(winner, entry) => winning_table = Some(nth),
                (Some((winner, _)), Some(winning_table)) => {
                    if !same_rule(&winner.rule, &entry.rule) && entry.matcher.matches(request) {
                        let advantage = if nth == winning_table || winner.matcher.grpc != entry.matcher.grpc {
                            winner.advantage_over(entry)
                        } else {
                            "a more specific hostname"
                        };
                        outranked.push(loser(entry, format!("matches too, but the winner has {advantage}")));
                    }
                }
                _ => {
                    let overruled = match won {
                        _ if snapshot.passes_over(&entry.rule) => PASSED_OVER,
                        Some((winner, _)) if winner.matcher.grpc => "matches, but GRPCRoutes are tried first",
                        Some(_) => "matches, but so does a rule of higher priority in its namespace",
                        None => "matches, but the first rule that does has no CORS filter to answer the preflight",
                    };
                    lost.push(loser(entry, entry.matcher.mismatch(request).unwrap_or(overruled.into())));
                }
            }
        }
    }
    let winner = won.map(|(entry, chosen)| {
        let backends = entry.rule.backends.iter().map(|backend| Share {
            target: target(snapshot, &backend.target),
            weight: backend.weight,
            share: share(snapshot, &entry.rule, backend),
            left_out: snapshot.leaves_out(backend),
            chosen: chosen.is_some_and(|chosen| std::ptr::eq(chosen, backend)),
        });
        Winner { contender: contender(entry), backends: backends.collect() }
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
        Target::Pods(set) => {
            let set = snapshot.endpoint_set(*set);
            let pods = set.endpoints.chunk_by(|one, other| one.pod == other.pod);
            let ready_pods = pods.filter(|addresses| addresses.iter().any(|endpoint| endpoint.ready)).count();
            ShareTarget::Pods { backend: set.to_string(), ready_pods }
        }
        Target::Route(route) => ShareTarget::Route { route: route.to_string() },
        Target::Unresolved(reason) => ShareTarget::Unresolved { reason: reason.to_string() },
    }
}
