//! Polling, since nothing in a cluster happens at once.

use std::time::{Duration, Instant};

use anyhow::Result;

/// Long enough for anything that a cluster does by itself, on a small and busy machine.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Tries until `attempt` succeeds. When time is up, the error is that of the last attempt.
pub fn until<T>(what: &str, patience: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if start.elapsed() > patience => {
                return Err(error.context(format!("waited {} s for {what}", patience.as_secs())));
            }
            // Each attempt costs a kubectl, so a long wait asks less often.
            Err(_) => {
                std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(250), Duration::from_secs(2)))
            }
        }
    }
}
