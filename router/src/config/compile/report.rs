//! Reports new problems to the log, and changed statuses to the status writer.

use super::store::Shared;
use super::validity::Validity;
use super::{Compiler, Mode, Problem, Status};
use crate::config::resources::{Kind, Object, ObjectKey, Route, Severity};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub routes: usize,
    pub invalid_routes: usize,
    pub services: usize,
    pub endpoints: usize,
}

impl Compiler {
    pub fn summary(&self) -> Summary {
        let routes = self.store.routes.all().len();
        let fits = |route: &&Shared<Route>| self.patterns.refused(&route.meta.key).next().is_none();
        Summary {
            routes,
            invalid_routes: routes - self.store.routes.all_valid().filter(fits).count(),
            services: self.store.services.all().len(),
            endpoints: self.store.slices.all_valid().map(|slice| slice.spec.serving().count()).sum(),
        }
    }

    /// The problems of an object that is ours, and is valid or is a route of which some rules still take requests.
    pub(crate) fn problems_in_effect(&self, key: &ObjectKey) -> Vec<Problem> {
        let is_in_effect = match self.store.get(key) {
            Some(Object::Route(route)) => Validity::of(&route).is_in_effect(),
            other => other.is_some_and(|object| object.meta().fault.is_none()),
        };
        let problems = if is_in_effect { self.problems(key) } else { Vec::new() };
        let is_ours = || self.options.mode == Mode::Files || self.status(key).is_some();
        if problems.is_empty() || is_ours() { problems } else { Vec::new() }
    }

    /// An object's validation errors and their effect, as one line.
    pub(crate) fn describe_fault(&self, key: &ObjectKey) -> Option<String> {
        let object = self.store.get(key)?;
        let fault = object.meta().fault.as_ref()?;
        Some(match self.store.routes.get(key).and_then(|route| Validity::of(route).describe()) {
            Some(rules) => format!("{key} has invalid rules ({rules}): {fault}"),
            None if key.kind == Kind::BackendTlsPolicy => {
                format!("{key} is invalid, and requests to its targets fail: {fault}")
            }
            None => format!("{key} is invalid and is not in effect: {fault}"),
        })
    }

    /// Logs each object that is invalid or has a problem: once, and again when that changes.
    pub fn log_new_problems(&mut self) {
        for key in self.logged.take_stale(&self.store) {
            let fault = self.describe_fault(&key);
            let problems = self.problems_in_effect(&key);
            let service = self.store.services.get(&key);
            let warnings = service.map(|service| service.spec.annotated.warnings.clone()).unwrap_or_default();
            let found = (fault.is_some() || !problems.is_empty() || !warnings.is_empty())
                .then_some((&fault, &problems, &warnings));
            if !self.logged.record(&key, found) {
                continue;
            }
            if let Some(fault) = fault {
                tracing::error!("{fault}");
            }
            for warning in &warnings {
                tracing::warn!("{key}: {warning}");
            }
            for problem in problems {
                match problem.severity {
                    Severity::Error => tracing::error!("{key}: {problem} ({:?})", problem.reason),
                    Severity::Warning => tracing::warn!("{key}: {problem} ({:?})", problem.reason),
                }
            }
        }
    }

    /// The statuses that changed since the last call; the first call returns all of them. `None` means that the object
    /// still exists, and that our entries in its status should be removed.
    pub fn changed_statuses(&mut self) -> Vec<(ObjectKey, Option<Status>)> {
        let mut changed = Vec::new();
        for key in self.reported.take_stale(&self.store) {
            let status = self.status(&key);
            if self.reported.record(&key, status.as_ref()) && self.store.get(&key).is_some() {
                changed.push((key, status));
            }
        }
        changed
    }
}
