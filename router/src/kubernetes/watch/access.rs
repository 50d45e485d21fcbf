//! Tells a right that RBAC does not give from a passing refusal.

use std::time::Duration;

use tokio::time::Instant;

/// An API server that is starting forbids everything until it has loaded the RBAC rules. That must not make all of a
/// cluster's routers unready at once.
const GRACE: Duration = Duration::from_secs(5);

/// What the API server's answers have shown of the right to read a collection.
#[derive(Clone, Copy)]
pub enum Access {
    Unknown,
    Granted,
    /// It was granted, and every answer since this time has been a 403.
    ForbiddenSince(Instant),
}

impl Access {
    /// The state after a request that failed.
    pub fn after_failure(self, is_forbidden: bool, now: Instant) -> Self {
        match self {
            Self::Granted if is_forbidden => Self::ForbiddenSince(now),
            Self::ForbiddenSince(_) if !is_forbidden => Self::Granted,
            unchanged => unchanged,
        }
    }

    /// Whether a 403 at this time shows that the right is missing.
    pub fn is_refusal_lasting(self, now: Instant) -> bool {
        match self {
            Self::Unknown => true,
            Self::Granted => false,
            Self::ForbiddenSince(since) => now >= since + GRACE,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_right_is_lost_once_every_answer_for_five_seconds_has_been_a_403() {
        let start = Instant::now();
        let mut access = Access::Granted;
        for (second, is_forbidden, is_lost) in
            [(0, true, false), (4, true, false), (5, false, false), (6, true, false), (11, true, true)]
        {
            let now = start + Duration::from_secs(second);
            access = access.after_failure(is_forbidden, now);
            assert_eq!(access.is_refusal_lasting(now), is_lost, "at {second} s");
        }
    }
}
