//! Nodeway, a node-local L7 router for Kubernetes.
//!
//! This package is for its program, `nodeway`. The library's modules are that program's insides: what they made public
//! in 0.1.0 keeps working, but is hidden here and gets no additions.
//!
//! Configuration flows `source` → `resources` → `compile` → `snapshot`.
//! A request flows `datapath` → `proxy` → `routing` → `session` → `upstream`.
#![deny(unsafe_code)]

mod admin;
mod agent;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod compile;
mod controller;
#[allow(unsafe_code)]
mod datapath;
#[doc(hidden)]
pub mod decide;
mod explain;
mod http1;
mod import;
mod ipc;
mod limits;
mod message;
mod proxy;
#[doc(hidden)]
pub mod resources;
#[doc(hidden)]
pub mod routing;
mod sandbox;
mod serve;
#[doc(hidden)]
pub mod session;
#[doc(hidden)]
pub mod snapshot;
#[doc(hidden)]
pub mod source;
mod telemetry;
mod tls;
mod unrouted;
mod upstream;
mod wire;
