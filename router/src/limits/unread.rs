//! Counts the large responses that are waiting for a client to read, for `--max-unread-responses`.

use std::sync::Arc;

/// Each counted response holds a clone of the inner `Arc`.
#[derive(Default)]
pub struct UnreadResponses(Arc<()>);

/// Counts one response until it is dropped.
pub struct UnreadGuard {
    _counted: Arc<()>,
}

impl UnreadResponses {
    pub fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    pub fn add(&self) -> UnreadGuard {
        UnreadGuard { _counted: self.0.clone() }
    }
}
