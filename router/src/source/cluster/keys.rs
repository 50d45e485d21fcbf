//! The session keys, which the routers of a cluster share through a Secret.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::api::{Collection, Error};
use super::context::Role;
use super::reflector::Reflector;
use super::watch::{self, Backoff};
use super::{Context, json, metadata};
use crate::resources::Kind;
use crate::session::{KEY_FILE, KeySet};

/// Watches the key Secret, and calls `arrived` after each update of the keys. Never returns.
pub async fn follow(cx: &Context, arrived: impl Fn()) {
    let (name, changed) = (&cx.options.key_secret, Notify::new());
    let secrets = Collection::of(Kind::Secret).within(&cx.namespace);
    let reflector = Reflector::new(json::without_managed_fields, &changed);
    let what = format!("Secret {}/{name}", cx.namespace);
    let apply_keys = async {
        let activity = cx.health.activity(format!("reading the session keys in {what}"));
        let (mut in_use, mut backoff) = (None, Backoff::default());
        loop {
            match reflector.all().as_deref() {
                None => {}
                Some([secret, ..]) => match parse(secret) {
                    Ok(keys) => {
                        cx.consumer.set_keys(in_use.insert(keys).clone());
                        arrived();
                        if let Err(error) = adopt(cx, &secrets, secret).await {
                            activity.failed(&error);
                            let _ = timeout(backoff.next(), changed.notified()).await;
                            continue;
                        }
                        activity.succeeded();
                    }
                    Err(error) => activity.failed(&error),
                },
                Some([]) if cx.options.role == Role::ReadOnly => activity.failed(&"the controller has not made it yet"),
                // Recreate a deleted Secret with the keys in use, so that an accidental deletion ends no session.
                Some([]) => {
                    if let Err(error) = create(cx, &secrets, &in_use.clone().unwrap_or_else(KeySet::generate)).await {
                        activity.failed(&error);
                    }
                    let _ = timeout(backoff.next(), changed.notified()).await;
                    continue;
                }
            }
            changed.notified().await;
        }
    };
    tokio::join!(watch::follow(cx, &what, secrets.clone().with_field("metadata.name", name), &reflector), apply_keys);
}

/// Creates the Secret. If routers race, one succeeds, and all of them read the keys from the watch.
async fn create(cx: &Context, secrets: &Collection, keys: &KeySet) -> Result<(), Error> {
    let mut secret = json!({
        "metadata": {"name": cx.options.key_secret},
        "data": {KEY_FILE: BASE64_STANDARD.encode(keys.to_text())},
    });
    mark(cx, &mut secret).await?;
    match cx.api.create(secrets, &secret).await {
        Ok(()) => tracing::info!("stored the session keys in Secret {}/{}", cx.namespace, cx.options.key_secret),
        Err(error) if error.is(StatusCode::CONFLICT) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Gives an owner to a Secret that Nodeway made without one. A Secret that a user made is left alone.
async fn adopt(cx: &Context, secrets: &Collection, secret: &Value) -> Result<(), Error> {
    if owner(cx).is_none() || !metadata::is_ours(secret) || metadata::has_owner(secret) {
        return Ok(());
    }
    let mut secret = secret.clone();
    mark(cx, &mut secret).await?;
    match cx.api.replace(secrets, &secret).await {
        Err(error) if !error.is(StatusCode::CONFLICT) => Err(error),
        _ => Ok(()),
    }
}

async fn mark(cx: &Context, secret: &mut Value) -> Result<(), Error> {
    metadata::mark(secret, "session-keys");
    if let Some(owner) = owner(cx) {
        metadata::set_controller(secret, metadata::account_reference(&cx.api, &cx.namespace, owner).await?);
    }
    Ok(())
}

fn owner(cx: &Context) -> Option<&str> {
    if let Role::Controller(owners) = &cx.options.role { owners.of_keys.as_deref() } else { None }
}

pub fn parse(secret: &Value) -> Result<KeySet, String> {
    let advice = "store the output of `nodeway keys generate` there";
    let encoded = secret["data"][KEY_FILE].as_str().ok_or_else(|| format!("it has no entry {KEY_FILE}; {advice}"))?;
    let text = BASE64_STANDARD.decode(encoded).map_err(|_| format!("{KEY_FILE} is not base64"))?;
    KeySet::parse(&text).map_err(|error| format!("{KEY_FILE}: {error}"))
}
