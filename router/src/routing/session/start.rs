//! Lets the requests that are in flight together on one connection, and have no session yet, start the same one.
//!
//! A browser sends many requests before the first response brings it a cookie. The first of them chooses the pod, and
//! the others follow it. Each holds the [`Start`] until it ends, so the state is bounded by the connection's streams.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use super::token::{Claims, MAX_LISTED};

/// The sessions that are being started on one connection.
#[derive(Default)]
pub struct Starts(RefCell<Vec<Weak<Start>>>);

/// A session that is being started.
pub struct Start {
    name: Box<str>,
    /// The hash key by which its requests agree on another pod if theirs fails.
    pub(super) key: u64,
    /// One for each backend that its requests go to, in the order in which they were chosen.
    pods: RefCell<Vec<Pod>>,
}

struct Pod {
    claims: Claims,
    /// A response has named it to the client, so later responses must name it too.
    is_settled: bool,
}

impl Starts {
    /// The start of the session `name`, which is new unless another request still holds it.
    pub(super) fn join(&self, name: &str) -> Rc<Start> {
        let mut starts = self.0.borrow_mut();
        starts.retain(|start| start.strong_count() > 0);
        if let Some(start) = starts.iter().filter_map(Weak::upgrade).find(|start| *start.name == *name) {
            return start;
        }
        let start = Rc::new(Start { name: name.into(), key: fastrand::u64(..), pods: RefCell::default() });
        starts.push(Rc::downgrade(&start));
        start
    }
}

impl Start {
    pub(super) fn claims(&self) -> Vec<Claims> {
        self.pods.borrow().iter().map(|pod| pod.claims).collect()
    }

    /// Records the pod that a request has chosen, in place of any other of the same backend.
    pub(super) fn propose(&self, claims: Claims) {
        let mut pods = self.pods.borrow_mut();
        pods.retain(|pod| pod.claims.backend != claims.backend);
        if pods.len() < MAX_LISTED {
            pods.push(Pod { claims, is_settled: false });
        }
    }

    /// Takes the claims of a response, and returns those of the backend's first response. The pods differ only if a
    /// request was retried.
    pub(super) fn settle(&self, answered: Claims) -> Claims {
        let mut pods = self.pods.borrow_mut();
        let Some(pod) = pods.iter_mut().find(|pod| pod.claims.backend == answered.backend) else { return answered };
        if !pod.is_settled {
            pod.claims.pod = answered.pod;
            pod.is_settled = true;
        }
        pod.claims.used_ms = answered.used_ms;
        pod.claims
    }
}
