//! One match of a rule: its conditions on a request, and the tests of their values.

mod conditions;
mod describe;
mod number;
mod pattern;

pub use conditions::{Condition, Match, PathMatch, ValueTest};
pub use number::Number;
pub use pattern::Pattern;
