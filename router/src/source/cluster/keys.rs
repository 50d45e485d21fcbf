//! The session keys, which the routers of a cluster share through a Secret.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::api::{Collection, Error};
use super::reflector::Reflector;
use super::services::{MANAGED_BY, MANAGER};
use super::watch::{self, Backoff};
use super::{Context, json};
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
                        activity.succeeded();
                        cx.consumer.set_keys(in_use.insert(keys).clone());
                        arrived();
                    }
                    Err(error) => activity.failed(&error),
                },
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
    let secret = json!({
        "metadata": {"name": cx.options.key_secret, "labels": {MANAGED_BY: MANAGER}},
        "data": {KEY_FILE: BASE64_STANDARD.encode(keys.to_text())},
    });
    match cx.api.create(secrets, &secret).await {
        Ok(()) => tracing::info!("stored the session keys in Secret {}/{}", cx.namespace, cx.options.key_secret),
        Err(error) if error.is(StatusCode::CONFLICT) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

pub fn parse(secret: &Value) -> Result<KeySet, String> {
    let advice = "store the output of `nodeway keys generate` there";
    let encoded = secret["data"][KEY_FILE].as_str().ok_or_else(|| format!("it has no entry {KEY_FILE}; {advice}"))?;
    let text = BASE64_STANDARD.decode(encoded).map_err(|_| format!("{KEY_FILE} is not base64"))?;
    KeySet::parse(&text).map_err(|error| format!("{KEY_FILE}: {error}"))
}
