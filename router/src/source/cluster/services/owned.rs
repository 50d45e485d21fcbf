//! Recognizes the Services that the router created.

use serde_json::Value;

use crate::resources::{Kind, MANAGED_BY, MANAGER, ObjectKey};
use crate::source::cluster::json::{self, items, namespace, text};

/// A Service that we made: it has our label, and a Gateway or an XBackend as its controller.
#[derive(PartialEq)]
pub struct Owned {
    pub owner: ObjectKey,
    pub owner_uid: String,
    pub json: Value,
}

impl Owned {
    pub fn read(service: Value) -> Option<Self> {
        let metadata = &service["metadata"];
        let reference = items(&metadata["ownerReferences"]).iter().find(|it| it["controller"] == true)?;
        let kind = Kind::find(text(&reference["apiVersion"]).split('/').next()?, text(&reference["kind"]))?;
        if metadata["labels"][MANAGED_BY] != MANAGER || !matches!(kind, Kind::Gateway | Kind::XBackend) {
            return None;
        }
        let owner = ObjectKey::new(kind, namespace(&service), text(&reference["name"]));
        Some(Self {
            owner,
            owner_uid: text(&reference["uid"]).to_owned(),
            json: json::without_managed_fields(service)?,
        })
    }
}
