//! Leader election. The leader writes statuses and Services.
//!
//! Only the local clock is used: a Lease has expired once it has been seen unchanged for its whole duration.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::api::{Collection, with_timeout};
use super::health::Activity;
use super::reflector::Reflector;
use super::services::{MANAGED_BY, MANAGER};
use super::watch::{self, Backoff};
use super::{Context, json};

const NAME: &str = "nodeway";
const DURATION: Duration = Duration::from_secs(15);
/// A leader that could not renew for this long stops, well before another may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(11);
const RENEW_INTERVAL: Duration = Duration::from_secs(4);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Spreads out the routers' attempts, because they all see a release at once. Most then find the Lease already taken.
const MAX_JITTER: Duration = Duration::from_millis(250);

/// Never returns. Runs `lead` whenever, and for as long as, this router holds the Lease.
pub async fn run_election<F: Future<Output = ()>>(cx: &Context, lead: impl Fn() -> F) {
    let changed = Notify::new();
    let reflector = Reflector::new(json::without_managed_fields, &changed);
    let what = format!("Lease {}/{NAME}", cx.namespace);
    let contend = async {
        let mut elector = LeaderElector { cx, activity: cx.health.activity(format!("taking {what}")) };
        let mut backoff = Backoff::default();
        loop {
            let expired = wait_until_available(cx, &reflector, &changed).await;
            // Keep retrying until the watch shows that the Lease has changed.
            let won = loop {
                let began = Instant::now();
                if elector.claim(expired.as_ref()).await == Some(true) {
                    break Some(began);
                }
                tokio::select! {
                    () = backoff.wait(cx) => {}
                    () = changed.notified() => break None,
                }
            };
            elector.activity.succeeded();
            let Some(since) = won else { continue };
            backoff = Backoff::default();
            cx.health.set_leader(true);
            tokio::select! {
                biased;
                () = elector.hold(since) => {}
                () = lead() => {}
            }
            cx.health.set_leader(false);
        }
    };
    tokio::join!(watch::follow(cx, &what, leases(cx).with_field("metadata.name", NAME), &reflector), contend);
}

/// Waits until the Lease is free or has expired. Returns its `resourceVersion` if it has expired.
async fn wait_until_available(cx: &Context, reflector: &Reflector<'_, Value>, changed: &Notify) -> Option<Value> {
    loop {
        let Some(leases) = reflector.all() else {
            changed.notified().await;
            continue;
        };
        let held = leases.first().filter(|lease| !is_open_to(lease, &cx.options.identity));
        let duration = |lease: &Value| lease["spec"]["leaseDurationSeconds"].as_u64().map(|it| it.min(3600));
        let wait = held.map_or(Duration::ZERO, |lease| duration(lease).map_or(DURATION, Duration::from_secs));
        if timeout(wait + MAX_JITTER.mul_f32(fastrand::f32()), changed.notified()).await.is_err() {
            return held.map(|lease| lease["metadata"]["resourceVersion"].clone());
        }
    }
}

struct LeaderElector<'a> {
    cx: &'a Context,
    activity: Activity<'a>,
}

impl LeaderElector<'_> {
    /// Returns when the Lease is lost.
    async fn hold(&mut self, mut renewed: Instant) {
        let mut pause = RENEW_INTERVAL;
        loop {
            let attempt = async {
                sleep(pause).await;
                (Instant::now(), self.claim(None).await)
            };
            match timeout_at(renewed + RENEW_DEADLINE, attempt).await {
                Ok((began, Some(true))) => (renewed, pause) = (began, RENEW_INTERVAL),
                Ok((_, None)) => pause = RENEW_INTERVAL / 4,
                Ok((_, Some(false))) | Err(_) => return,
            }
        }
    }

    /// Takes or renews the Lease. `None` if the API server did not say whether it is ours.
    async fn claim(&mut self, expired: Option<&Value>) -> Option<bool> {
        let (api, identity, leases) = (&self.cx.api, &self.cx.options.identity, leases(self.cx));
        let attempt = async {
            match api.get(&leases, NAME).await? {
                None => api.create(&leases, &claimed(blank(), identity)).await?,
                Some(lease)
                    if is_open_to(&lease, identity) || expired == Some(&lease["metadata"]["resourceVersion"]) =>
                {
                    api.replace(&leases, &claimed(lease, identity)).await?;
                }
                Some(_) => return Ok(false),
            }
            Ok(true)
        };
        let outcome = with_timeout(REQUEST_TIMEOUT, attempt).await;
        match &outcome {
            Err(error) if !error.is(StatusCode::CONFLICT) => self.activity.failed(error),
            _ => drop(self.activity.succeeded()),
        }
        outcome.ok()
    }
}

/// Releases the Lease if this router holds it, so that the next leader need not wait for it to expire.
pub async fn release(cx: &Context) {
    cx.health.set_leader(false);
    let attempt = || async {
        let lease = cx.api.get(&leases(cx), NAME).await?;
        let Some(mut lease) = lease.filter(|lease| holder(lease) == cx.options.identity) else { return Ok(()) };
        json::set(&mut lease, &["spec", "holderIdentity"], Value::Null);
        cx.api.replace(&leases(cx), &lease).await
    };
    let outcome = match attempt().await {
        // This router's last renewal was still in flight.
        Err(error) if error.is(StatusCode::CONFLICT) => attempt().await,
        outcome => outcome,
    };
    if let Err(error) = outcome {
        tracing::warn!("cannot release the Lease, so it is left to expire: {error}");
    }
}

fn leases(cx: &Context) -> Collection {
    Collection::new("coordination.k8s.io", "v1", "Lease").within(&cx.namespace)
}

fn holder(lease: &Value) -> &str {
    json::text(&lease["spec"]["holderIdentity"])
}

fn is_open_to(lease: &Value, identity: &str) -> bool {
    holder(lease).is_empty() || holder(lease) == identity
}

fn blank() -> Value {
    json!({"metadata": {"name": NAME, "labels": {MANAGED_BY: MANAGER}}})
}

fn claimed(mut lease: Value, identity: &str) -> Value {
    let now = format!("{:.6}", jiff::Timestamp::now());
    if holder(&lease) != identity {
        let transitions = lease["spec"]["leaseTransitions"].as_i64().map_or(0, |count| count.saturating_add(1));
        json::set(&mut lease, &["spec", "leaseTransitions"], transitions);
        json::set(&mut lease, &["spec", "holderIdentity"], identity);
        json::set(&mut lease, &["spec", "acquireTime"], &*now);
    }
    json::set(&mut lease, &["spec", "renewTime"], now);
    json::set(&mut lease, &["spec", "leaseDurationSeconds"], DURATION.as_secs());
    lease
}
