//! Reads objects from the Kubernetes API, and writes back statuses and the Services that Gateways need.
//!
//! Routers and controllers run their own watches. The holder of a Lease also writes. All of this runs on a dedicated
//! thread, so that neither a large list nor an API server outage can delay a request or a probe.

mod api;
mod batch;
mod context;
mod controller;
pub(crate) mod credentials;
mod feed;
mod health;
mod json;
mod keys;
mod once;
mod reflector;
mod secrets;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use context::Context;
pub use context::{Consumer, DEFAULT_ROUTERS, GatewayOptions, Options, Owners, Role};
use controller::{leader, lease, metadata, pass, services, status, uninstall};
pub(crate) use credentials::{Credentials, LocalCredentials};
pub use health::{Health, Report};
pub use once::{Contents, load};
pub use services::ServiceType;
use tokio::sync::{Notify, oneshot};
pub(crate) use uninstall::delete_services;

pub const DEFAULT_KEY_SECRET: &str = "nodeway-session-keys";
/// How long to wait for the Lease to be released. After that it is left to expire.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(3);

/// A handle on the thread. Watching goes on until the process ends, since a draining router still needs endpoints.
pub struct Cluster {
    resign: Option<oneshot::Sender<()>>,
    resigned: oneshot::Receiver<()>,
}

impl Cluster {
    /// Starts the thread. Fails only if the credentials are not usable; an unavailable API server is retried.
    pub(crate) async fn start(
        options: Options,
        credentials: Arc<dyn Credentials>,
        consumer: Arc<dyn Consumer>,
        health: Arc<Health>,
    ) -> anyhow::Result<Self> {
        let (connected, connection) = oneshot::channel();
        let ((resign, leaving), (left, resigned)) = (oneshot::channel(), oneshot::channel());
        let work = async move || {
            let api = match api::Api::new(credentials).await {
                Ok(api) => api,
                Err(error) => return drop(connected.send(Err(error))),
            };
            let _ = connected.send(Ok(()));
            let namespace = options.namespace.clone().unwrap_or_else(|| api.namespace().to_owned());
            let cx = Context { api, options, namespace, consumer, health, recovered: Notify::new() };
            run(&cx, leaving, left).await;
        };
        let runtime = runtime()?;
        std::thread::Builder::new().name("kubernetes".into()).spawn(move || runtime.block_on(work()))?;
        connection.await.context("the Kubernetes client did not start")??;
        Ok(Self { resign: Some(resign), resigned })
    }

    /// Completes only if the thread has died. The router must then exit, because its configuration would never update.
    pub async fn died(&mut self) {
        let _ = (&mut self.resigned).await;
        self.resign = None;
    }

    /// Stops writing, and frees the Lease for another router.
    pub async fn resign(&mut self) {
        if self.resign.take().is_some_and(|resign| resign.send(()).is_ok()) {
            let _ = tokio::time::timeout(RESIGN_TIMEOUT, &mut self.resigned).await;
        }
    }
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

async fn run(cx: &Context, leaving: oneshot::Receiver<()>, left: oneshot::Sender<()>) {
    let (statuses, secrets, compiled) = Default::default();
    let feed = feed::Feed::new(cx, &statuses, &secrets, &compiled);
    let lead = || leader::lead(cx, &statuses, &secrets, &compiled);
    let writes = cx.options.role != Role::ReadOnly;
    let take_part = async {
        tokio::select! {
            // With only a part of the cluster known, the statuses would be wrong.
            () = async { feed.loaded().await; lease::run_election(cx, lead).await }, if writes => {}
            () = keys::follow(cx, || feed.keys_arrived()) => {}
            _ = leaving => {}
        }
        if writes {
            lease::release(cx).await;
        }
        let _ = left.send(());
    };
    tokio::join!(feed.run(), secrets::follow(cx, &secrets), take_part);
}
