//! Runs a decision's filters on the request, and says where it ends.

use std::net::IpAddr;

use http::header::ORIGIN;
use http::{HeaderMap, request};

use super::report::{Endpoint, Field, Forward, Mirrored, Outcome, Retries, Sent};
use super::steps::pool_name;
use crate::decide::{Decision, End};
use crate::proxy::{Failure, Reason, Rehearsal};
use crate::routing::{Filter, FilterContext, Flow, Target};
use crate::snapshot::Snapshot;

/// How the request came to the router.
pub(super) struct Visit {
    pub rehearsal: Rehearsal,
    /// The caller's address, if it came through a Gateway.
    pub outsider: Option<IpAddr>,
    pub tls: bool,
    pub port: u16,
}

impl Visit {
    pub fn outcome(&self, snapshot: &Snapshot, decision: &Decision, mut head: request::Parts) -> Outcome {
        let origin = head.headers.get(ORIGIN).cloned();
        let filtered = |mut headers: HeaderMap| {
            let filters = decision.filters().flat_map(|(_, filters)| filters);
            filters.for_each(|filter| filter.edit_response(origin.as_ref(), &mut headers));
            fields(&headers)
        };
        self.rehearsal.leave_client_hop(&mut head, self.outsider, self.tls);
        if let End::Pods { choice, .. } = &decision.end {
            choice.edit_request(&mut head);
        }

        let mut mirrors = Vec::new();
        for (candidate, filters) in decision.filters() {
            let context = FilterContext { matched: &candidate.matcher.path, tls: self.tls, port: self.port };
            for filter in filters {
                if let Filter::Mirror(mirror) = filter {
                    let share = f64::from(mirror.numerator) / f64::from(mirror.denominator.max(1));
                    mirrors.push(Mirrored { backend: pool_name(snapshot.pool(mirror.pool)), share });
                }
                match filter.edit_request(&mut head, &context) {
                    Ok(Flow::Continue) => {}
                    Ok(Flow::Answer(answer)) => {
                        let (answer, ()) = answer.into_parts();
                        let reason =
                            if let Filter::Cors(_) = filter { "a CORS preflight" } else { "a redirect" }.into();
                        return Outcome::Answer {
                            status: answer.status.as_u16(),
                            reason,
                            headers: filtered(answer.headers),
                        };
                    }
                    Err(error) => return refusal(error.into()),
                }
            }
        }

        let (rule, choice) = match &decision.end {
            End::NoRule => return refusal(Reason::NoRoute.into()),
            End::Unresolved { why, .. } => return refusal(Reason::Unresolved.because(why.to_string())),
            End::Pods { candidate, choice } => (&candidate.rule, choice),
        };
        let Target::Pods(pool) = choice.backend.target else { return refusal(Reason::Unresolved.into()) };
        self.rehearsal.enter_backend_hop(&mut head);
        Outcome::Forward(Box::new(Forward {
            backend: pool_name(snapshot.pool(pool)),
            endpoint: choice
                .endpoint
                .map(|it| Endpoint { pod: it.name.as_deref().map(str::to_owned), address: it.address }),
            request: Sent {
                method: head.method.to_string(),
                target: head.uri.to_string(),
                headers: fields(&head.headers),
            },
            mirrors,
            response_headers: filtered(HeaderMap::new()),
            request_timeout_ms: decision.request_timeout().map(|limit| limit.as_millis()),
            backend_timeout_ms: rule.timeouts.backend_request.map(|limit| limit.as_millis()),
            retry: rule.retry.as_ref().map(|retry| Retries {
                attempts: retry.attempts,
                codes: retry.codes.iter().map(|code| code.as_u16()).collect(),
                backoff_ms: retry.backoff.as_millis(),
            }),
        }))
    }
}

pub(super) fn refusal(Failure { reason, detail }: Failure) -> Outcome {
    Outcome::Answer { status: reason.status().as_u16(), reason: detail.into(), headers: Vec::new() }
}

fn fields(headers: &HeaderMap) -> Vec<Field> {
    let fields = headers.iter().map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes())));
    fields.map(|(name, value)| Field { name, value: value.into() }).collect()
}
