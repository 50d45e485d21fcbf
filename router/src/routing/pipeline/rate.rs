//! Counts requests against rate limits, for all workers of one router.
//!
//! It is the generic cell rate algorithm, which needs one number for each client: the time at which it will have its
//! whole burst again. The numbers are kept apart from the configuration, so an edit of a route resets no limit.

use std::hash::Hash;
use std::time::{Duration, Instant};

use ahash::RandomState;

use crate::routing::balance::host_of;
use crate::routing::session::ShardedLru;
use crate::routing::{RateKey, RateLimit, RequestView};

pub struct RateLimiter {
    /// By a hash of the limit and the client. Times count from `epoch`.
    refilled_at: ShardedLru<u64, Duration>,
    hasher: RandomState,
    epoch: Instant,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self { refilled_at: ShardedLru::default(), hasher: RandomState::new(), epoch: Instant::now() }
    }
}

impl RateLimiter {
    /// Counts the request, or else says how long its client must wait. `owner` tells equal limits apart.
    ///
    /// Requests that lack the header or cookie share one limit, so leaving it out gains nothing.
    pub fn admit(
        &self,
        limit: &RateLimit,
        owner: impl Hash,
        request: &RequestView,
        now: Instant,
    ) -> Result<(), Duration> {
        let key = match &limit.by {
            RateKey::Rule => self.hasher.hash_one((owner, limit)),
            RateKey::SourceIp => self.hasher.hash_one((owner, limit, host_of(request.source()))),
            RateKey::Value(source) => self.hasher.hash_one((owner, limit, source.read(request))),
        };
        let now = now.saturating_duration_since(self.epoch);
        let interval = limit.per / limit.requests.max(1);
        let mut shard = self.refilled_at.shard(key);
        let refilled_at = shard.get_or_insert_mut(key, Duration::default);
        let owed = refilled_at.saturating_sub(now).saturating_add(interval);
        let wait = owed.saturating_sub(interval.saturating_mul(limit.burst));
        if !wait.is_zero() {
            return Err(wait);
        }
        *refilled_at = now.saturating_add(owed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Source;

    const SECOND: Duration = Duration::from_secs(1);

    fn limit(requests: u32, burst: u32, by: RateKey) -> RateLimit {
        RateLimit { requests, per: SECOND, burst, by, answers_503: false }
    }

    fn ask(limiter: &RateLimiter, limit: &RateLimit, source: &str, cookie: &str, millis: u32) -> Result<(), Duration> {
        let (head, ()) = http::Request::get("/").header("cookie", cookie).body(()).unwrap().into_parts();
        let now = limiter.epoch + SECOND * millis / 1000;
        limiter.admit(limit, (), &RequestView::new(&head, source.parse().unwrap()), now)
    }

    #[test]
    fn a_burst_passes_at_once_and_is_refilled_at_the_rate() {
        let limiter = RateLimiter::default();
        let limit = limit(10, 20, RateKey::Rule);
        let passed = |millis| (0..100).filter(|_| ask(&limiter, &limit, "10.0.0.1", "", millis).is_ok()).count();
        assert_eq!([0, 99, 100, 600, 60_000].map(passed), [20, 0, 1, 5, 20]);
        assert_eq!(ask(&limiter, &limit, "10.0.0.2", "", 60_030), Err(Duration::from_millis(70)));
    }

    #[test]
    fn each_address_or_ipv6_network_has_its_own_limit() {
        let limiter = RateLimiter::default();
        let limit = limit(1, 1, RateKey::SourceIp);
        let sources = ["10.0.0.1", "10.0.0.2", "::ffff:10.0.0.1", "2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"];
        assert_eq!(sources.map(|it| ask(&limiter, &limit, it, "", 0).is_ok()), [true, true, false, true, false, true]);
    }

    #[test]
    fn requests_without_the_key_share_one_limit() {
        let limiter = RateLimiter::default();
        let limit = limit(1, 1, RateKey::Value(Source::Cookie("user".into())));
        let passed =
            ["user=a", "user=b", "x=1; user=a", "", "x=2"].map(|it| ask(&limiter, &limit, "::1", it, 0).is_ok());
        assert_eq!(passed, [true, true, false, true, false]);
    }
}
