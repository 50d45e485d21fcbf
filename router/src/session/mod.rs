//! Chooses the backend and the pod: a persistence token first, then affinity, then weights and load.
//!
//! [`Sessions::choose`] makes a [`Choice`], which then follows the request: it edits the request on the way in, moves
//! to another pod if a connect fails, and lets [`Sessions::edit_response`] hand the client its token.

mod affinity;
pub mod balance;
mod bounded;
mod cache_control;
mod caller;
mod choice;
mod config;
mod explain;
mod key_file;
mod keys;
mod learn;
mod lookup;
mod prefix;
mod response;
mod set_cookie;
mod split;
mod table;
#[cfg(test)]
mod tests;
mod token;
mod vault;

use std::sync::Arc;

pub use caller::{Caller, Families};
pub use choice::Choice;
pub use config::*;
pub use explain::Explanation;
pub use key_file::{KEY_FILE, load_keys, load_or_create_keys, update_keys};
pub use keys::{KeyError, KeySet};
pub use lookup::Rejection;
pub use response::SessionOutcome;
pub use table::AffinityTable;

/// What every worker shares about sessions: the keys, and the tables of this node.
pub struct Sessions {
    vault: vault::Vault,
    learned: learn::Learned,
    clients: table::Clients,
}

/// How many entries the tables in this process hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TableSizes {
    pub learned: usize,
    /// `None` where the datapath keeps the table.
    pub affinity: Option<usize>,
}

impl Sessions {
    /// Without a `table`, source-IP affinity is remembered in this process.
    pub fn new(keys: KeySet, table: Option<Arc<dyn AffinityTable>>) -> Self {
        Self { vault: vault::Vault::new(keys), learned: learn::Learned::new(), clients: table::Clients::new(table) }
    }

    /// Takes effect on every worker's next request.
    pub fn set_keys(&self, keys: KeySet) {
        self.vault.set_keys(keys);
    }

    pub fn table_sizes(&self) -> TableSizes {
        TableSizes { learned: self.learned.len(), affinity: self.clients.len() }
    }
}
