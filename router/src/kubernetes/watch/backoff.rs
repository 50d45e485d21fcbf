//! The pause before a retry.

use std::time::Duration;

use tokio::time::timeout;

use crate::kubernetes::Context;

const INITIAL_BACKOFF: Duration = Duration::from_millis(250);
pub const MAX_BACKOFF: Duration = Duration::from_secs(10);

/// Exponential backoff with jitter, so that a cluster's routers do not all retry at once.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(INITIAL_BACKOFF, MAX_BACKOFF);
        self.0.mul_f32(0.5 + fastrand::f32() / 2.0)
    }

    pub async fn wait(&mut self, cx: &Context) {
        let _ = timeout(self.next(), cx.recovered.notified()).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_differ_between_nodes() {
        let mut nodes: Vec<_> = (0..100).map(|_| Backoff::default()).collect();
        for longest in [250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000] {
            let pauses: BTreeSet<_> = nodes.iter_mut().map(|backoff| backoff.next().as_millis()).collect();
            assert!(pauses.iter().all(|pause| (longest / 2..=longest).contains(pause)), "{longest}: {pauses:?}");
            assert!(pauses.len() > 20, "{pauses:?}");
        }
    }
}
