//! Recognizes the Services that Nodeway created.

use serde_json::Value;

use crate::resources::{Kind, MANAGED_BY, MANAGER, ObjectKey};
use crate::source::cluster::api::Collection;
use crate::source::cluster::json::{namespace, text};
use crate::source::cluster::metadata;

/// The Services with our label. Those that have lost their owner are among them.
pub fn our_services() -> Collection {
    Collection::of(Kind::Service).with_labels(&format!("{MANAGED_BY}={MANAGER}"))
}

/// The Gateway or XBackend that controls a Service with our label, and its uid.
pub fn owner_of(service: &Value) -> Option<(ObjectKey, &str)> {
    let reference = metadata::controller(service).filter(|_| metadata::is_ours(service))?;
    let kind = Kind::find(text(&reference["apiVersion"]).split('/').next()?, text(&reference["kind"]))?;
    let owner = ObjectKey::new(kind, namespace(service), text(&reference["name"]));
    matches!(kind, Kind::Gateway | Kind::XBackend).then_some((owner, text(&reference["uid"])))
}

/// A Service that we made: it has our label, and a Gateway or an XBackend as its controller.
pub struct Owned<'a> {
    pub owner: ObjectKey,
    pub owner_uid: &'a str,
    pub json: &'a Value,
}

impl<'a> Owned<'a> {
    pub fn read(json: &'a Value) -> Option<Self> {
        owner_of(json).map(|(owner, owner_uid)| Self { owner, owner_uid, json })
    }
}
