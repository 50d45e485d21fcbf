//! The tasks of whoever holds the Lease. Each runs until it is dropped, when the Lease is lost.

use tokio::sync::watch;
use tokio::time::{Duration, sleep};

use super::api::{Collection, Error};
use super::context::Role;
use super::pass::Pass;
use super::publish;
use super::secrets::Secrets;
use super::{Context, json, metadata, services, status, taint};

const LEASE: &str = "nodeway";
const LEASE_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// `compiled` changes with each configuration.
pub async fn lead(cx: &Context, statuses: &status::Writer, secrets: &Secrets, compiled: &watch::Sender<()>) {
    let only_controller = async {
        let Role::Controller(owners) = &cx.options.role else { return };
        let owner = owners.of_records.as_deref();
        tokio::join!(publish::run(cx, secrets, compiled.subscribe(), owner), own_lease(cx, owner));
    };
    tokio::join!(statuses.run(cx), services::run(cx, compiled.subscribe()), taint::run(cx), only_controller);
}

/// A rollback to a release without a controller takes our rights before we can release the Lease. With an owner the
/// Lease is deleted then, so a router takes over the Gateways' endpoints before the first of them changes.
async fn own_lease(cx: &Context, owner: Option<&str>) {
    let Some(owner) = owner else { return };
    let leases = Collection::new("coordination.k8s.io", "v1", "Lease").within(&cx.namespace);
    let adopt = async || -> Result<(), Error> {
        let Some(lease) = cx.api.get(&leases, LEASE).await?.filter(|it| !metadata::has_owner(it)) else {
            return Ok(());
        };
        let mut lease = json::without_managed_fields(lease).unwrap_or_default();
        metadata::mark(&mut lease, "controller");
        metadata::set_controller(&mut lease, metadata::account_reference(&cx.api, &cx.namespace, owner).await?);
        cx.api.replace(&leases, &lease).await
    };
    let mut pass = Pass::new(cx);
    loop {
        if let Err(error) = adopt().await {
            pass.note(Err(error), "the owner of the Lease");
        }
        pass.finish(sleep(LEASE_CHECK_INTERVAL)).await;
    }
}
