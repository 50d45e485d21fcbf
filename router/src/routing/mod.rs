//! Chooses the rule for a request and says how its filters change it, without I/O.

mod filter;
mod matching;
mod rule;
mod table;

pub use filter::*;
pub use matching::*;
pub use rule::*;
pub use table::*;
