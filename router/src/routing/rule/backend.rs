//! One backend of a rule, and what it leads to.

use std::sync::Arc;

use arcstr::ArcStr;

use crate::routing::{EndpointSetId, Filter, RouteId};

#[derive(Clone, Debug)]
pub struct Backend {
    pub weight: u32,
    /// It is left out of the split while it is unresolved or has no ready pod.
    pub optional: bool,
    pub filters: Box<[Filter]>,
    pub target: Target,
}

#[derive(Clone, Debug)]
pub enum Target {
    Pods(EndpointSetId),
    /// A child route that names this route in its `parentRefs`.
    Route(Arc<RouteId>),
    /// The reference is invalid for this reason. Requests for this backend get 500.
    Unresolved(ArcStr),
}
