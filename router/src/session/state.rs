//! The session state that all workers share.

use std::sync::Arc;

use super::keys::KeySet;
use super::learn::Learned;
use super::table::{AffinityTable, Clients};
use super::vault::Vault;

/// What every worker shares about sessions: the keys, and the tables of this node.
pub struct Sessions {
    pub(super) vault: Vault,
    pub(super) learned: Learned,
    pub(super) clients: Clients,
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
        Self { vault: Vault::new(keys), learned: Learned::new(), clients: Clients::new(table) }
    }

    /// Takes effect on every worker's next request.
    pub fn set_keys(&self, keys: KeySet) {
        self.vault.set_keys(keys);
    }

    pub fn table_sizes(&self) -> TableSizes {
        TableSizes { learned: self.learned.len(), affinity: self.clients.len() }
    }
}
