//! Logs and counts a process's panics.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub struct Panics(Arc<AtomicU64>);

impl Panics {
    /// Replaces the panic hook.
    pub fn count() -> Self {
        let total = Arc::<AtomicU64>::default();
        let counted = total.clone();
        std::panic::set_hook(Box::new(move |panic| {
            counted.fetch_add(1, Relaxed);
            // The message is left out, since it may quote a request.
            let place = panic.location().map(ToString::to_string).unwrap_or_default();
            let thread = std::thread::current();
            tracing::error!("panic at {place} in thread {}; please report it", thread.name().unwrap_or("?"));
        }));
        Self(total)
    }

    pub fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
