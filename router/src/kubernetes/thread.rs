//! The thread that talks to the API server. It is a thread of its own, so that neither a large list nor an outage can
//! delay a request or a probe.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use tokio::sync::oneshot;

use super::context::{Consumer, Context, Options};
use super::credentials::Credentials;
use super::feed::{Feed, StatusObserver};
use super::health::Health;
use super::{api, eviction, secrets};

/// How long to wait for the Lease to be released. After that it is left to expire.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(3);

/// The tasks that write to the cluster. They run beside the watches, on the same thread.
pub trait Writer: Send + 'static {
    fn statuses(&self) -> &dyn StatusObserver;
    /// Completes before the first configuration is compiled.
    async fn prepare(&self, cx: &Context);
    /// Never returns. It is dropped when the process is asked to stop.
    async fn run(&self, cx: &Context);
    /// Lets another process take over.
    async fn resign(&self, cx: &Context);
}

/// A handle on the thread. Watching goes on until the process ends, since a draining router still needs endpoints.
pub struct Cluster {
    resign: oneshot::Sender<()>,
    resigned: oneshot::Receiver<()>,
}

impl Cluster {
    /// Starts the thread. Fails only if the credentials are not usable; an unavailable API server is retried.
    pub async fn start(
        options: Options,
        credentials: Arc<dyn Credentials>,
        consumer: Arc<dyn Consumer>,
        health: Arc<Health>,
        writer: Option<impl Writer>,
    ) -> anyhow::Result<Self> {
        let (resign, asked_to_resign) = oneshot::channel();
        let (has_resigned, resigned) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (has_started, started) = oneshot::channel();
        let work = async move || match api::client(credentials).await {
            Ok(client) => {
                let _ = has_started.send(Ok(()));
                let cx = Context::new(client, options, consumer, health);
                Box::pin(run(&cx, writer.as_ref(), asked_to_resign, has_resigned)).await;
            }
            Err(error) => drop(has_started.send(Err(error))),
        };
        std::thread::Builder::new().name("kubernetes".into()).spawn(move || runtime.block_on(work()))?;
        started.await.context("the Kubernetes client did not start")??;
        Ok(Self { resign, resigned })
    }

    /// Completes only if the thread has died. The router must then exit, because its configuration would never update.
    pub async fn died(&mut self) {
        let _ = (&mut self.resigned).await;
    }

    /// Stops writing, and frees the Lease for another process.
    pub async fn resign(self) {
        let _ = self.resign.send(());
        let _ = tokio::time::timeout(RESIGN_TIMEOUT, self.resigned).await;
    }
}

async fn run(
    cx: &Context,
    writer: Option<&impl Writer>,
    asked_to_resign: oneshot::Receiver<()>,
    has_resigned: oneshot::Sender<()>,
) {
    let feed = Feed::new(cx, writer.map(Writer::statuses));
    // The first configuration waits for the Secrets, and so for `prepare`.
    let follow_secrets = async {
        if let Some(writer) = writer {
            writer.prepare(cx).await;
        }
        secrets::follow(cx).await;
    };
    let write = async {
        if let Some(writer) = writer {
            tokio::select! {
                () = Box::pin(writer.run(cx)) => {}
                _ = asked_to_resign => {}
            }
            writer.resign(cx).await;
        } else {
            let _ = asked_to_resign.await;
        }
        let _ = has_resigned.send(());
        eviction::follow(cx).await;
    };
    tokio::join!(feed.run(), follow_secrets, write);
}
