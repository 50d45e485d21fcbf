//! Computes each object's Gateway API status, and its list of problems.

mod effect;
mod gateway;
mod listener;
mod listener_set;
mod policy;
mod route;
mod summary;
mod types;

pub use types::*;

use super::{Compiler, Problem};
use crate::config::resources::{Object, ObjectKey};

impl Compiler {
    /// `None` if the object is absent, has a kind without a status, or belongs to another controller.
    pub fn status(&self, key: &ObjectKey) -> Option<Status> {
        match self.store.get(key)? {
            Object::Route(route) => self.route_status(&route),
            Object::Gateway(_) => self.gateways.get(key).map(|resolved| self.gateway_status(resolved)),
            Object::ListenerSet(set) => self.set_status(&set),
            Object::GatewayClass(class) => gateway::class_status(&class),
            Object::Policy(policy) => self.policy_status(&policy),
            Object::XBackend(backend) => self.backend_status(&backend),
            _ => None,
        }
    }

    /// The problems in this object's relations to others. Its own validation errors are in `meta.fault`.
    pub fn problems(&self, key: &ObjectKey) -> Vec<Problem> {
        match self.store.get(key) {
            Some(Object::Route(route)) => self.route_problems(&route),
            Some(Object::Gateway(gateway)) => self.gateway_problems(&gateway),
            Some(Object::ListenerSet(set)) => self.set_problems(&set),
            Some(Object::GatewayClass(class)) => gateway::class_problem(&class).into_iter().collect(),
            Some(Object::Policy(policy)) => self.policy_problems(&policy),
            Some(Object::XBackend(backend)) => self.tls_problems(backend.spec.tls.as_ref(), &backend.meta),
            _ => Vec::new(),
        }
    }
}
