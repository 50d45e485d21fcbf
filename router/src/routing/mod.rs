//! Chooses the rule for a request and says how its filters change it, without I/O.

mod baggage;
pub mod cookie;
mod describe;
mod entry;
mod filter;
mod hosts;
mod id;
mod index;
mod lint;
mod matching;
mod number;
mod path;
mod pattern;
mod preflight;
pub mod query;
mod request;
mod rule;
pub(crate) mod session_config;
mod session_merge;
mod table;
#[cfg(test)]
mod tests;

pub use entry::RouteEntry;
pub use filter::*;
pub use hosts::{HostTables, hostname_matches};
pub use id::{PoolId, RouteId, RouteKind};
pub use matching::{Condition, Match, PathMatch, ValueTest};
pub use number::Number;
pub use path::resolve_dot_segments;
pub use pattern::Pattern;
pub use preflight::{Announced, is_preflight};
pub use request::RequestView;
pub use rule::*;
pub use table::Table;
