//! The routers that must be asked about a pod, and since when they have been the same.
//!
//! A router that has ended took its counts with it, and its sessions may go on for one more window. So the time of the
//! last change matters. The leader keeps it in a Lease, for the controllers that start later.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::kubernetes::api::{Error, RawObject, with_timeout};
use crate::kubernetes::watch::Cache;
use crate::kubernetes::{Context, Health, admin_port};
use crate::process::admin::DEFAULT_ADDRESS;
use crate::process::controller::options::Options;
use crate::process::controller::pass::Pass;
use crate::process::controller::services::RouterPod;
use crate::process::controller::{lease, metadata, write};

/// Its `holderIdentity` is the digest of the routers' uids, and its `acquireTime` is since when they have been the same.
const LEASE: &str = "nodeway-routers";
const WATCHED: &str = "the routers' admin ports";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// It is empty until the routers have been listed.
#[derive(Clone, Default)]
pub struct Roster {
    pub routers: Vec<Member>,
    digest: String,
    since: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub name: String,
    uid: String,
    /// `None` until the kubelet has reported the pod's address, by which time it may be serving.
    pub admin: Option<SocketAddr>,
}

impl Roster {
    /// `earlier` is the digest and the time of the last roster that is known.
    fn new(routers: Vec<Member>, earlier: Option<(String, Timestamp)>, now: Timestamp) -> Self {
        let digest = routers.iter().fold(0, |seed, router| xxh3_64_with_seed(router.uid.as_bytes(), seed));
        let digest = format!("v1-{digest:016x}");
        let since = earlier.filter(|(known, _)| *known == digest).map_or(now, |(_, since)| since);
        Self { routers, digest, since }
    }

    pub fn unchanged_seconds(&self) -> u64 {
        Timestamp::now().duration_since(self.since).as_secs().max(0).unsigned_abs()
    }
}

/// Whether the watch is failing, so that there may be routers that the roster lacks.
pub fn is_stale(health: &Health) -> bool {
    health.report().failing.iter().any(|failure| failure.what.ends_with(WATCHED))
}

/// Keeps `roster` current, and never returns.
pub async fn follow(cx: &Context, options: &Options, roster: &watch::Sender<Roster>) {
    let cache = Cache::new(RouterPod::collection(cx, options), Member::read);
    let publish = async {
        cache.changed().await;
        // Without the Lease, this controller's start counts as a change.
        let mut earlier = read_lease(cx).await.ok().and_then(|(lease, _)| recorded(&lease));
        loop {
            let routers = cache.all().unwrap_or_default().into_iter().map(Rc::unwrap_or_clone).collect();
            let current = Roster::new(routers, earlier, Timestamp::now());
            earlier = Some((current.digest.clone(), current.since));
            roster.send_replace(current);
            cache.changed().await;
        }
    };
    tokio::join!(cache.follow(cx, WATCHED), publish);
}

/// Writes each change to the Lease, which is deleted with the ServiceAccount `owner`. Runs until it is dropped.
pub async fn record(cx: &Context, owner: Option<&str>, mut rosters: watch::Receiver<Roster>) {
    let mut pass = Pass::new(cx);
    loop {
        let roster = rosters.borrow_and_update().clone();
        // The routers go last in an uninstall, by when this process has no rights.
        if !roster.routers.is_empty() {
            let outcome = write_lease(cx, owner, &roster).await;
            if outcome.is_err() {
                pass.note(outcome, format!("the Lease {LEASE}"));
            }
        }
        pass.finish(async { rosters.changed().await.unwrap_or_default() }).await;
    }
}

async fn write_lease(cx: &Context, owner: Option<&str>, roster: &Roster) -> Result<(), Error> {
    let (mut lease, stored) = read_lease(cx).await?;
    if recorded(&lease).is_some_and(|(digest, _)| digest == roster.digest) {
        return Ok(());
    }
    if stored.is_none() {
        metadata::mark_owned(cx, &mut lease, "controller", owner).await?;
    }
    let spec = lease.spec.get_or_insert_default();
    spec.holder_identity = Some(roster.digest.clone());
    spec.acquire_time = Some(MicroTime(roster.since));
    write::put(&cx.client, stored.as_ref(), &lease).await?;
    cx.health.count_write();
    Ok(())
}

async fn read_lease(cx: &Context) -> Result<(Lease, Option<RawObject>), Error> {
    with_timeout(REQUEST_TIMEOUT, lease::read(cx, LEASE)).await
}

fn recorded(lease: &Lease) -> Option<(String, Timestamp)> {
    let spec = lease.spec.as_ref()?;
    Some((spec.holder_identity.clone()?, spec.acquire_time.as_ref()?.0))
}

impl Member {
    /// `None` for a pod that has no node yet, or has finished.
    fn read(raw: &RawObject) -> Option<Self> {
        let Pod { metadata, spec, status } = raw.typed()?;
        let spec = spec.filter(|spec| spec.node_name.is_some())?;
        let status = status.unwrap_or_default();
        if matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")) {
            return None;
        }
        let port = admin_port(&spec).unwrap_or(DEFAULT_ADDRESS.port());
        let admin = status.pod_ip.and_then(|address| Some(SocketAddr::new(address.parse().ok()?, port)));
        Some(Self { name: metadata.name?, uid: metadata.uid?, admin })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::kubernetes::api::tests::raw;

    impl Roster {
        pub fn at(admins: impl Iterator<Item = SocketAddr>) -> Self {
            let member =
                |admin: SocketAddr| Member { name: admin.to_string(), uid: admin.to_string(), admin: Some(admin) };
            Self::new(admins.map(member).collect(), None, Timestamp::now())
        }
    }

    fn members(uids: &[&str]) -> Vec<Member> {
        uids.iter().map(|uid| Member { name: "router".into(), uid: (*uid).into(), admin: None }).collect()
    }

    #[test]
    fn the_time_of_the_last_change_is_taken_from_a_version_1_lease_only_for_the_same_routers() {
        let spec = json!({"holderIdentity": "v1-e8b979c9572dc50c", "acquireTime": "2027-01-01T00:00:00.000000Z"});
        let lease: Lease = raw(json!({"metadata": {"name": LEASE}, "spec": spec})).typed().unwrap();
        let (digest, then) = recorded(&lease).unwrap();
        let now = Timestamp::MAX;
        assert_eq!(Roster::new(members(&["a", "b"]), None, now).digest, digest);
        for (uids, since) in [(&["a", "b"][..], then), (&["a"], now), (&["a", "c"], now), (&["a", "b", "c"], now)] {
            assert_eq!(Roster::new(members(uids), Some((digest.clone(), then)), now).since, since, "{uids:?}");
        }
    }

    #[test]
    fn every_pod_that_may_be_serving_is_a_member() {
        let admin = |node: Value, status: Value| {
            let container = json!({"name": "nodeway", "ports": [{"name": "admin", "containerPort": 7000}]});
            let spec = json!({"nodeName": node, "containers": [container]});
            let metadata = json!({"name": "router", "uid": "a", "deletionTimestamp": "2027-01-01T00:00:00Z"});
            Member::read(&raw(json!({"metadata": metadata, "spec": spec, "status": status}))).map(|it| it.admin)
        };
        assert_eq!(admin(json!("n1"), json!({"podIP": "fd00::1"})), Some("[fd00::1]:7000".parse().ok()));
        assert_eq!(admin(json!("n1"), json!({"phase": "Pending"})), Some(None));
        assert_eq!(admin(Value::Null, json!({"phase": "Pending"})), None);
        assert_eq!(admin(json!("n1"), json!({"phase": "Succeeded", "podIP": "10.0.0.1"})), None);
    }
}
