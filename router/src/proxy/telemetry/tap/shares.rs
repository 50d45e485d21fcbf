//! Counts requests and failures by what was dialled and by backend. The counts of several routers add up.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::proxy::telemetry::access::Access;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    /// A Service as `namespace/name:port`, or a Gateway as `namespace/name`.
    pub dialled: String,
    /// Empty for the requests that the router answered without choosing one.
    pub backend: String,
    pub requests: u64,
    pub failures: u64,
}

/// Its keys come from the configuration, which bounds their number.
#[derive(Default)]
pub struct Shares(BTreeMap<(String, String), Counts>);

#[derive(Default)]
struct Counts {
    requests: u64,
    failures: u64,
}

impl Shares {
    pub(super) fn count(&mut self, access: &Access<'_>, is_failure: bool) {
        let dialled = access.service.as_ref().or(access.gateway.as_ref()).cloned().unwrap_or_default();
        self.add(Share { dialled, backend: access.backend.to_string(), requests: 1, failures: is_failure.into() });
    }

    pub fn add(&mut self, share: Share) {
        let counts = self.0.entry((share.dialled, share.backend)).or_default();
        counts.requests = counts.requests.saturating_add(share.requests);
        counts.failures = counts.failures.saturating_add(share.failures);
    }

    /// Sorted by what was dialled, and then by backend.
    pub fn into_rows(self) -> Vec<Share> {
        let row = |((dialled, backend), Counts { requests, failures })| Share { dialled, backend, requests, failures };
        self.0.into_iter().map(row).collect()
    }
}
