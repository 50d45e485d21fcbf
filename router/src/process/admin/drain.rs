//! The page `/drain`, on which the controller asks a router about the pods that wait for their last session to end.
//!
//! The controller knows a waiting pod by its address. The router on its node knows its id, and all routers count by that.

use std::net::IpAddr;
use std::time::Duration;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::router::Router;
use crate::routing::session::windows;
use crate::routing::snapshot::PodId;

#[derive(Debug, Default, PartialEq)]
pub struct Question {
    pub addresses: Vec<IpAddr>,
    pub pods: Vec<PodId>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    /// For how long the router has been counting, rounded down.
    pub watched_seconds: u64,
    /// The pods on its node that have one of the question's addresses.
    pub found: Vec<Found>,
    /// One for each of the question's pods.
    pub pods: Vec<PodUse>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Found {
    pub address: IpAddr,
    pub pod: u64,
    /// Rounded up.
    pub age_seconds: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodUse {
    pub pod: u64,
    /// It has a session here, or this router may still give it one.
    pub is_in_use: bool,
    /// For how long a session on it counts after its last request, rounded up. Zero if no rule can give it one.
    pub window_seconds: u64,
}

impl Question {
    pub fn to_target(&self) -> String {
        let addresses = self.addresses.iter().map(|address| format!("address={address}"));
        let pods = self.pods.iter().map(|pod| format!("pod={}", pod.0));
        format!("/drain?{}", addresses.chain(pods).join("&"))
    }

    pub fn parse(query: &str) -> Option<Self> {
        let mut question = Self::default();
        for pair in query.split_terminator('&') {
            match pair.split_once('=')? {
                ("address", address) => question.addresses.push(address.parse().ok()?),
                ("pod", pod) => question.pods.push(PodId(pod.parse().ok()?)),
                _ => return None,
            }
        }
        Some(question)
    }

    /// `watched` is for how long the router has had a configuration.
    pub(super) fn answer(&self, router: &Router, watched: Duration) -> Answer {
        let snapshot = router.proxy.snapshot.load_full();
        let now = jiff::Timestamp::now();
        let find = |&address: &IpAddr| {
            let pod = snapshot.pods_by_address.get(&address)?;
            let age_seconds = pod.created.map(|created| (now.as_second() - created).max(0).unsigned_abs() + 1);
            Some(Found { address, pod: pod.id.0, age_seconds })
        };
        let in_use = router.proxy.sessions.counts.pods_in_use(now.as_millisecond().unsigned_abs());
        let windows = windows(&snapshot);
        let describe = |&pod: &PodId| {
            let mut is_in_use = in_use.contains(&pod);
            let mut longest = Duration::ZERO;
            for (set, window) in &windows {
                for endpoint in snapshot.endpoint_set(*set).addresses_of(pod) {
                    // A pod's hook starts before the routers learn that it is terminating.
                    is_in_use |= endpoint.ready;
                    longest = longest.max(*window);
                }
            }
            let window_seconds = longest.as_secs().saturating_add((longest.subsec_nanos() > 0).into());
            PodUse { pod: pod.0, is_in_use, window_seconds }
        };
        Answer {
            watched_seconds: watched.as_secs(),
            found: self.addresses.iter().filter_map(find).collect(),
            pods: self.pods.iter().map(describe).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_question_is_read_as_it_was_written_and_any_other_query_is_refused() {
        let addresses = vec!["10.0.0.1".parse().unwrap(), "fd00::1".parse().unwrap()];
        for question in [Question::default(), Question { addresses, pods: vec![PodId(0), PodId(u64::MAX)] }] {
            let target: http::Uri = question.to_target().parse().unwrap();
            assert_eq!(Question::parse(target.query().unwrap()), Some(question));
        }
        for query in ["pod", "pod=", "pod=-1", "pod=web", "address=web", "name=web", "&"] {
            assert_eq!(Question::parse(query), None, "{query}");
        }
    }
}
