//! From manifests to a snapshot: `files` reads them, `resources` validates them, and `compile` links them.

pub mod compile;
pub(crate) mod files;
pub(crate) mod key_file;
pub mod resources;

use compile::Change;

/// Changes to apply atomically.
#[derive(Debug, Default)]
pub struct Update {
    pub changes: Vec<Change>,
    /// The number of files that cannot be read now. Their last valid objects stay in effect.
    pub broken_files: usize,
}
