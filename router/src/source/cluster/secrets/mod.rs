//! Gives the compiler the TLS Secrets and the ConfigMaps that are in use, and no others.
//!
//! The controller, and a router that works alone, read the [`originals`]. The controller publishes copies in
//! Nodeway's namespace, and a read-only router reads those. The [`gate`] merges either into the other changes.

mod gate;
mod originals;
pub mod record;
pub mod store;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use gate::Gate;
pub use originals::tls_secrets;
use record::Record;
pub use store::Secrets;
use tokio::sync::Notify;

use super::api::{Api, Error};
use super::context::Role;
use super::reflector::Reflector;
use super::{Context, watch};
use crate::compile::target_ports::TargetPorts;
use crate::resources::Object;

/// Keeps `secrets` current.
pub async fn follow(cx: &Context, secrets: &Secrets) {
    match cx.options.role {
        Role::Standalone => originals::follow(cx, secrets).await,
        Role::ReadOnly => follow_copies(cx, secrets).await,
        Role::Controller(_) => {
            let activity = cx.health.activity("reading the record of Gateways' ports".to_owned());
            let mut backoff = watch::Backoff::default();
            loop {
                match list(&cx.api, &cx.namespace).await {
                    Ok(records) => break cx.consumer.compiler().restore_target_ports(recorded_ports(&records)),
                    Err(error) => activity.failed(&error),
                }
                backoff.wait(cx).await;
            }
            drop(activity);
            originals::follow(cx, secrets).await;
        }
    }
}

/// The Secrets that the controller has copied, under their original names.
pub async fn list_copies(api: &Api, namespace: &str) -> Result<Vec<Object>, Error> {
    let copy = |record| if let Record::Copy { secret, .. } = record { secret.0 } else { None };
    Ok(list(api, namespace).await?.into_iter().filter_map(copy).collect())
}

async fn list(api: &Api, namespace: &str) -> Result<Vec<Record>, Error> {
    let listed = watch::list(api, &mut record::collection(namespace), |secret| Record::parse(&secret)).await?;
    Ok(listed.map(|(records, _)| records).unwrap_or_default())
}

/// A copy that is deleted leaves its Secret unknown, and so in use. Only the controller can say that the original is gone.
async fn follow_copies(cx: &Context, secrets: &Secrets) {
    let changed = Notify::new();
    let reflector = Reflector::new(|secret| Record::parse(&secret), &changed).required();
    let apply = async {
        let activity = cx.health.activity("waiting for the controller".to_owned());
        loop {
            changed.notified().await;
            let Some(records) = reflector.all() else { continue };
            let copies = records.iter().filter_map(|record| match &**record {
                Record::Copy { source, secret } => Some((source.clone(), secret.0.clone())),
                _ => None,
            });
            secrets.edit(|_, known| *known = copies.collect());
            if secrets.is_loaded() {
                continue;
            }
            if records.iter().any(|record| **record == Record::Complete) {
                activity.succeeded();
                cx.consumer.compiler().restore_target_ports(recorded_ports(records.iter().map(Rc::as_ref)));
                secrets.set_loaded();
            } else {
                activity.failed(&"it has not copied the certificates yet");
            }
        }
    };
    tokio::join!(watch::follow(cx, "the copies of Secrets", record::collection(&cx.namespace), &reflector), apply);
}

fn recorded_ports<'a>(records: impl IntoIterator<Item = &'a Record>) -> TargetPorts {
    let mut ports = TargetPorts::default();
    for record in records {
        if let Record::Ports { holders, .. } = record {
            ports.0.extend(holders.clone());
        }
    }
    ports
}
