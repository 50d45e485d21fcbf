//! Identifiers of routes and endpoint sets.

use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RouteKind {
    Http,
    ExtendedHttp,
    Grpc,
}

/// Names a route. The field order is the last tie-break between routes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteId {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
    pub kind: RouteKind,
}

/// Indexes the snapshot's pools, so that a change to endpoints leaves every rule as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolId(pub u32);
