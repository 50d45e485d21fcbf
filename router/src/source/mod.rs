//! Where objects come from.

pub mod cluster;
pub mod files;

use crate::compile::Change;

/// Changes to apply as one.
#[derive(Debug, Default)]
pub struct Update {
    pub changes: Vec<Change>,
    /// How many files cannot be read now, and so stay as they last were.
    pub broken_files: usize,
}
