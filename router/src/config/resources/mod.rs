//! Turns manifests into validated objects that hold only what the router uses.
//!
//! Text or JSON becomes a [`Node`] tree, the tree is read into the `schema` types, and those are checked and
//! converted. Every step records what is wrong and carries on, so that one pass finds every problem.

mod annotated;
mod backend;
mod backend_tls;
mod cluster;
mod cluster_names;
pub mod crd;
mod de;
mod document;
mod drain;
mod edge;
mod filter;
mod finding;
mod gateway;
mod head;
mod lanes;
mod listener;
mod matching;
mod names;
mod node;
mod object;
mod persistence;
mod pod;
mod policy;
mod port_protocol;
mod reference;
mod route;
mod schema;
mod secret;
mod selector;
mod service;
mod stream_route;
mod telemetry;
#[cfg(test)]
pub(crate) mod tests;
pub mod text;
mod values;

pub use annotated::Annotated;
pub use backend::XBackend;
pub use backend_tls::BackendTlsSettings;
pub use cluster::{Grant, Labels};
pub(crate) use cluster_names::refused_by_cluster;
pub use document::{Document, read_documents};
pub use drain::{DRAIN_LABEL, DrainLabel};
pub use edge::{ClientCheck, PerPort};
pub use filter::RouteFilter;
use finding::At;
pub use finding::{Finding, Severity, nearest};
pub(crate) use finding::{Scope, with_field};
pub use gateway::{Gateway, GatewayClass, ListenerSet};
use head::Head;
pub use lanes::{LaneLabels, LaneSettings};
pub use listener::{AllowedNamespaces, GatewayListener, Listeners, covering_suffixes};
pub use node::Node;
pub use object::*;
pub use persistence::SessionSettings;
pub use pod::Pod;
pub use policy::{Policy, PolicyTarget};
pub use reference::{ParentRef, Reference, Referent};
pub use route::{BackendRef, Route, RouteRule};
pub use secret::{ConfigMap, Secret};
pub use selector::Selector;
pub use service::{
    EndpointSlice, GATEWAY_NAME_LABEL, Hints, MANAGED_BY, MANAGER, NodeId, Port, Service, ServiceType, SliceEndpoint,
};
pub use telemetry::TracingMode;

pub use crate::routing::{EXPERIMENTAL_GROUP, GATEWAY_GROUP, Kind, NODEWAY_GROUP, ObjectKey};
