//! Decides which optional backends, and so which rules, are left out for want of pods.
//!
//! This is read for each request, so that a change of endpoints links no route again.

use super::Snapshot;
use crate::routing::{Backend, Rule, Target};

impl Snapshot {
    /// Whether the backend is resolved and, unless it is a route, has a ready pod.
    pub fn is_present(&self, backend: &Backend) -> bool {
        match backend.target {
            Target::Pods(id) => self.assumes_pods || self.endpoint_set(id).endpoints.iter().any(|it| it.ready),
            Target::Route(_) => true,
            Target::Unresolved(_) => false,
        }
    }

    pub fn leaves_out(&self, backend: &Backend) -> bool {
        backend.optional && !self.is_present(backend)
    }

    /// The backend's weight in its rule's split.
    pub fn weight_of(&self, backend: &Backend) -> u32 {
        if self.leaves_out(backend) { 0 } else { backend.weight }
    }

    /// Whether requests are routed as if the rule did not match them.
    pub fn passes_over(&self, rule: &Rule) -> bool {
        rule.backends.iter().any(|backend| self.leaves_out(backend))
            && rule.backends.iter().all(|backend| self.weight_of(backend) == 0)
            && rule.may_be_passed_over()
    }
}
