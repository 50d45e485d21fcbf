//! A validated object of any kind, with the metadata that all kinds share.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use itertools::Itertools;

use super::{
    ConfigMap, EndpointSlice, Finding, Gateway, GatewayClass, Grant, Labels, ListenerSet, ObjectKey, Pod, Policy,
    Route, Secret, Service, XBackend,
};

#[derive(Clone, Debug)]
pub struct Meta {
    pub key: ObjectKey,
    /// 0 if it has none.
    pub generation: i64,
    /// Unix seconds; `i64::MAX` if it has none.
    pub created: i64,
    /// Equal for two versions of an object that differ only in what the router ignores. Each process has its own.
    pub fingerprint: u64,
    /// Validation errors. An invalid object is never served, but is kept so that its status and the log can report
    /// them. A route whose errors are all within rules still serves its other rules.
    pub fault: Option<Box<ValidationErrors>>,
}

impl Meta {
    /// The sort key for Gateway API's conflict resolution: oldest first, then by namespace and name.
    pub fn seniority(&self) -> (i64, &ObjectKey) {
        (self.created, &self.key)
    }
}

#[derive(Clone, Debug)]
pub struct ValidationErrors {
    pub file: Option<Arc<Path>>,
    pub errors: Vec<Finding>,
}

impl fmt::Display for ValidationErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let located = |error: &Finding| match (&self.file, error.line) {
            (Some(file), Some(line)) => format!("{}:{line}: {error}", file.display()),
            _ => error.to_string(),
        };
        f.write_str(&self.errors.iter().map(located).join(" | "))
    }
}

#[derive(Clone, Debug)]
pub struct Resource<T> {
    pub meta: Meta,
    pub spec: T,
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub enum Object {
    Route(Arc<Resource<Route>>),
    Gateway(Arc<Resource<Gateway>>),
    GatewayClass(Arc<Resource<GatewayClass>>),
    ListenerSet(Arc<Resource<ListenerSet>>),
    Grant(Arc<Resource<Grant>>),
    Policy(Arc<Resource<Policy>>),
    XBackend(Arc<Resource<XBackend>>),
    Service(Arc<Resource<Service>>),
    EndpointSlice(Arc<Resource<EndpointSlice>>),
    Pod(Arc<Resource<Pod>>),
    Namespace(Arc<Resource<Labels>>),
    Node(Arc<Resource<Labels>>),
    Secret(Arc<Resource<Secret>>),
    ConfigMap(Arc<Resource<ConfigMap>>),
}

impl Object {
    pub fn meta(&self) -> &Meta {
        match self {
            Self::Route(object) => &object.meta,
            Self::Gateway(object) => &object.meta,
            Self::GatewayClass(object) => &object.meta,
            Self::ListenerSet(object) => &object.meta,
            Self::Grant(object) => &object.meta,
            Self::Policy(object) => &object.meta,
            Self::XBackend(object) => &object.meta,
            Self::Service(object) => &object.meta,
            Self::EndpointSlice(object) => &object.meta,
            Self::Pod(object) => &object.meta,
            Self::Namespace(object) => &object.meta,
            Self::Node(object) => &object.meta,
            Self::Secret(object) => &object.meta,
            Self::ConfigMap(object) => &object.meta,
        }
    }

    pub fn key(&self) -> &ObjectKey {
        &self.meta().key
    }

    /// The headers in which it has sessions' tokens carried, without those whose names are made from a rule.
    pub fn session_headers(&self) -> impl Iterator<Item = &http::HeaderName> {
        let (rules, own): (&[_], _) = match self {
            Self::Route(route) => (&route.spec.rules, None),
            Self::Policy(policy) => (&[], policy.spec.persistence.as_ref()),
            Self::XBackend(backend) => (&[], backend.spec.persistence.as_ref()),
            _ => (&[], None),
        };
        rules
            .iter()
            .filter_map(|rule| rule.options.persistence.as_ref())
            .chain(own)
            .filter_map(|settings| settings.header())
    }
}
