//! Chooses the backend and the pod: a persistence token first, then affinity, then weights and load.
//!
//! [`Sessions::choose`] makes a [`Choice`], which then follows the request: it edits the request on the way in, moves
//! to another pod if a connect fails, and lets [`Sessions::edit_response`] hand the client its token.

mod affinity;
pub mod balance;
mod browser;
mod cache_control;
mod caller;
mod choice;
mod codec;
mod explain;
mod indirect;
mod key_file;
mod keys;
mod learn;
mod list;
mod lookup;
mod lru;
pub(crate) mod outliers;
mod prefix;
mod rejection;
mod response;
mod retry_budget;
mod set_cookie;
mod settings;
mod split;
mod start;
mod state;
mod streak;
mod table;
#[cfg(test)]
mod tests;
mod token;
mod verdict;

pub use caller::{Caller, Entrance, Families};
pub use choice::Choice;
pub use explain::Explanation;
pub use key_file::{KEY_FILE, load_keys, load_or_create_keys, update_keys};
pub use keys::{KeyError, KeySet};
pub use response::SessionOutcome;
pub(crate) use retry_budget::{DEFAULT_RETRY_LIMIT, RetryBudgets};
pub use start::{Start, Starts};
pub use state::{Sessions, TableSizes};
pub use table::AffinityTable;
