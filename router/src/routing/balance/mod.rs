//! Load balancing: which backend of a split and which of its pods a request without a session goes to.

pub(super) mod caller;
mod in_flight;
pub(crate) mod outliers;
mod pick;
mod retry_budget;
pub(super) mod split;
pub(super) mod streak;
mod unreachable;

pub use caller::{Caller, Entrance, Families, host_of};
pub(crate) use in_flight::InFlight;
pub(crate) use pick::pick;
pub(super) use pick::{pick_by_key, pick_for_session};
pub(crate) use retry_budget::{DEFAULT_RETRY_LIMIT, RetryBudgets};
