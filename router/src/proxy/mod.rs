//! The proxy. A socket is accepted at an `entrance`, becomes a `connection` on one `worker`, and each request on it
//! is an `exchange`.

mod accept;
mod connection;
mod entrance;
mod exchange;
mod failure;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub use entrance::Entrance;
pub use exchange::Rehearsal;
pub use failure::{Failure, Reason};
pub use worker::Workers;

use crate::limits::{Descriptors, Limits};
use crate::session::Sessions;
use crate::snapshot::Snapshot;
use crate::telemetry::{AccessLog, Tally, Traffic};

/// What all workers share.
pub struct Proxy {
    pub snapshot: ArcSwap<Snapshot>,
    pub sessions: Sessions,
    pub limits: Arc<Limits>,
    pub descriptors: Arc<Descriptors>,
    pub access_log: Option<AccessLog>,
    pub traffic: Traffic,
    /// Answers that the router gave itself, by reason.
    pub failures: Tally,
    pub session_outcomes: Tally,
}

impl Proxy {
    pub fn new(
        sessions: Sessions,
        limits: Limits,
        descriptors: Arc<Descriptors>,
        access_log: Option<AccessLog>,
    ) -> Self {
        Self {
            snapshot: ArcSwap::default(),
            sessions,
            limits: Arc::new(limits),
            descriptors,
            access_log,
            traffic: Traffic::default(),
            failures: Tally::new(failure::Reason::ALL.iter().map(|reason| reason.name())),
            session_outcomes: Tally::new(exchange::SESSION_OUTCOMES),
        }
    }
}
