//! From a request to a rule and a pod, without I/O.
//!
//! The files here match requests against rules, and `filter` edits them. `snapshot` is the compiled configuration.
//! `balance` and `session` choose the pod. `pipeline` runs all of these in order, for the proxy and for `explain`.

pub mod baggage;
pub mod balance;
pub mod cookie;
pub(crate) mod decide;
mod describe;
mod entry;
pub(crate) mod error;
mod filter;
mod hosts;
mod id;
mod index;
mod lint;
mod matching;
mod number;
mod path;
mod pattern;
pub(crate) mod pipeline;
mod preflight;
pub mod query;
mod request;
mod rule;
pub mod session;
pub(crate) mod session_config;
mod session_merge;
pub mod snapshot;
mod table;
#[cfg(test)]
mod tests;

pub use entry::RouteEntry;
pub use filter::*;
pub use hosts::HostTables;
pub use id::{PoolId, RouteId, RouteKind};
pub use matching::{Condition, Match, PathMatch, ValueTest};
pub use number::Number;
pub use path::resolve_dot_segments;
pub use pattern::Pattern;
pub use preflight::{Announced, is_preflight};
pub use request::RequestView;
pub use rule::*;
pub use table::Table;
