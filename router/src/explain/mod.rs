//! Says what the router would do with one request, and why, by running the code that serves.

mod door;
mod model;
mod outcome;
mod question;
mod report;
mod steps;
#[cfg(test)]
mod tests;
mod text;

use std::net::Ipv4Addr;

use door::Door;
pub use model::Model;
use outcome::Visit;
pub use question::Question;
pub use report::Report;
use report::{Entry, Outcome};

use crate::decide::{Decision, End, decide};
use crate::proxy::Rehearsal;
use crate::routing::{Candidate, RequestView, Target};
use crate::session::{Caller, Families, KeySet, Sessions};
use crate::snapshot::Snapshot;

/// Without the router's `keys`, no session token can be read.
pub fn explain(model: &Model, keys: Option<KeySet>, question: &Question) -> anyhow::Result<Report> {
    let (snapshot, mut notes) = (&*model.snapshot, Vec::new());
    let (dialled, mut head) = question.request()?;
    let admitted = Rehearsal::admit(&mut head);
    let source = question.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into()).to_canonical();
    let request = RequestView::new(&head, source);

    let door = Door::find(model, question, &dialled, &request, &mut notes).map_err(|error| {
        anyhow::anyhow!(model.faults.iter().fold(error.to_string(), |message, fault| format!("{message}\n{fault}")))
    })?;
    let entry = match door {
        Door::Service { pool, .. } => Entry::Service {
            name: format!("{}/{}", pool.namespace, pool.name),
            port: pool.port,
            from: question.namespace().into(),
        },
        Door::Gateway { port, listener } => {
            Entry::Gateway { listener: listener.map(|it| it.name.to_string()), port: port.port }
        }
    };
    if let Door::Service { port, .. } = door {
        let others = port
            .consumers
            .iter()
            .filter(|(namespace, _)| question.from.is_none() && &**namespace != question.namespace());
        notes.extend(
            others
                .map(|(namespace, _)| format!("callers in {namespace} have their own routes; see --from {namespace}")),
        );
    }
    notes.extend_from_slice(&model.faults);
    let mut report = Report { entry, steps: Vec::new(), session: None, outcome: Outcome::Bypass, notes };

    let Some(tables) = door.tables(question.namespace(), request.host()) else { return Ok(report) };
    let rehearsal = match admitted {
        Ok(rehearsal) => rehearsal,
        Err(failure) => return Ok(Report { outcome: outcome::refusal(failure), ..report }),
    };
    let has_keys = keys.is_some();
    let sessions = Sessions::new(keys.unwrap_or_else(KeySet::generate), None);
    let now_ms = jiff::Timestamp::now().as_millisecond().unsigned_abs();
    // No node is named, so `internalTrafficPolicy` is left to a note.
    let caller = Caller { tls: dialled.tls, pod: false, families: Families::ANY, now_ms };
    let found = tables.iter().find_map(|table| table.find(&request));
    let decision = likeliest(snapshot, &sessions, found, &request, &caller);
    report.steps = steps::steps(snapshot, &tables, &decision, &request);

    if question.source.is_none()
        && report.steps.iter().flat_map(|step| &step.lost).any(|it| it.reason.starts_with("source "))
    {
        report.notes.push("a rule depends on the caller's address; give it with --source".into());
    }
    let from_outside = matches!(door, Door::Gateway { .. });
    if let End::Pods { candidate, choice } = &decision.end
        && let Target::Pods(pool) = choice.backend.target
    {
        let (rule, pool) = (&candidate.rule, snapshot.pool(pool));
        let has_session = rule.persistence.is_some() || rule.affinity.is_some() || pool.client_ip.is_some();
        report.session = has_session.then(|| choice.explanation());
        if rule.persistence.is_some() && !has_keys {
            report
                .notes
                .push("a session token can be read only with the router's keys; give them with --state-dir".into());
        }
        if pool.local_only && !from_outside {
            report
                .notes
                .push("the backend has internalTrafficPolicy: Local, so a pod reaches only those on its node".into());
        }
    }
    let visit = Visit { rehearsal, outsider: from_outside.then_some(source), tls: dialled.tls, port: door.port() };
    report.outcome = visit.outcome(snapshot, &decision, head.clone());
    Ok(report)
}

/// Weights make a decision a draw. Of many seeded draws, this keeps the one that most requests share, so that a report
/// is the same each time and does not happen to show the one-in-ten case.
fn likeliest<'s>(
    snapshot: &'s Snapshot,
    sessions: &Sessions,
    found: Option<&'s Candidate>,
    request: &RequestView,
    caller: &Caller,
) -> Decision<'s> {
    const DRAWS: usize = 256;
    fastrand::seed(0);
    let draw = || decide(snapshot, sessions, found, request, caller);
    (1..DRAWS).fold(draw(), |best, _| {
        let other = draw();
        if steps::likelihood(&other) > steps::likelihood(&best) { other } else { best }
    })
}
