//! Finds the rule that a request matches: by hostname, and then by the entries of a table in order of precedence.

mod conditions;
mod describe;
mod entry;
mod hosts;
mod index;
mod lint;
mod number;
mod pattern;
mod table;

pub use conditions::{Condition, Match, PathMatch, ValueTest};
pub use entry::RouteEntry;
pub use hosts::HostTables;
pub use number::Number;
pub use pattern::Pattern;
pub use table::Table;
