//! Configuration sources: files and the Kubernetes API.

pub mod cluster;
pub mod files;

use crate::compile::Change;

/// Changes to apply atomically.
#[derive(Debug, Default)]
pub struct Update {
    pub changes: Vec<Change>,
    /// The number of files that cannot be read now. Their last valid objects stay in effect.
    pub broken_files: usize,
}
