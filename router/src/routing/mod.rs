//! Chooses the rule for a request and says how its filters change it, without I/O.

pub mod cookie;
mod describe;
mod filter;
mod hosts;
mod index;
mod lint;
mod matching;
mod number;
mod path;
mod pattern;
pub mod query;
mod request;
mod rule;
mod table;
#[cfg(test)]
mod tests;

pub use filter::*;
pub use hosts::{HostTables, hostname_matches};
pub use matching::{Condition, Match, PathMatch, ValueTest};
pub use number::Number;
pub use path::resolve_dot_segments;
pub use pattern::Pattern;
pub use request::RequestView;
pub use rule::*;
#[doc(hidden)]
pub use table::RouteEntry as Candidate;
pub use table::{RouteEntry, Table};
