//! What the controller publishes for the routers: Secrets in Nodeway's namespace, where no tenant can write.
//!
//! All are Secrets so that a router needs one watch for them, which also delivers them in the order of writing.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::resources::{Kind, Object, ObjectKey};
use crate::source::cluster::api::Collection;
use crate::source::cluster::json::{self, set, text};
use crate::source::cluster::metadata::{self, COMPONENT};

const FORMAT_LABEL: &str = "nodeway.dev/record-format";
const FORMAT: &str = "1";
/// `KIND/NAMESPACE/NAME` of the original.
const SOURCE: &str = "nodeway.dev/source";
const PORTS_PREFIX: &str = "nodeway-ports-";
/// Bounds the size of a write when one port changes hands.
pub const PORTS_PER_RECORD: u16 = 250;

pub fn collection(namespace: &str) -> Collection {
    Collection::of(Kind::Secret).within(namespace).with_labels(&format!("{FORMAT_LABEL}={FORMAT}"))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Copy {
        source: ObjectKey,
        secret: Content,
    },
    /// The Gateway's uid and the listener's port that hold each target port, from `first` on.
    Ports {
        first: u16,
        holders: BTreeMap<u16, (Box<str>, u16)>,
    },
    /// The controller has written every other record at least once. A router is not ready before.
    Complete,
}

/// A Secret or ConfigMap under its original name, or `None` if the original has been deleted.
#[derive(Clone, Debug)]
pub struct Content(pub Option<Object>);

impl Content {
    fn entries(&self) -> &[(&'static str, Vec<u8>)] {
        match &self.0 {
            Some(Object::Secret(secret)) => secret.spec.entries(),
            Some(Object::ConfigMap(map)) => map.spec.entries(),
            _ => &[],
        }
    }
}

impl PartialEq for Content {
    fn eq(&self, other: &Self) -> bool {
        self.entries() == other.entries()
    }
}

impl Record {
    pub fn parse(secret: &Value) -> Option<Self> {
        let (metadata, data) = (&secret["metadata"], &secret["data"]);
        match text(&metadata["labels"][COMPONENT]) {
            "copy" => {
                let (kind, rest) = text(&metadata["annotations"][SOURCE]).split_once('/')?;
                let kind = Kind::named(kind).filter(|kind| matches!(kind, Kind::Secret | Kind::ConfigMap))?;
                let (namespace, name) = rest.split_once('/')?;
                let in_base64 = if kind == Kind::ConfigMap { "binaryData" } else { "data" };
                let original = json!({"metadata": {"namespace": namespace, "name": name}, in_base64: data});
                let has_data = data.as_object().is_some_and(|data| !data.is_empty());
                let content = Object::from_json(kind, &original).ok().filter(|_| has_data);
                Some(Self::Copy { source: ObjectKey::new(kind, namespace, name), secret: Content(content) })
            }
            "ports" => Some(Self::Ports {
                first: json::name(secret).strip_prefix(PORTS_PREFIX)?.parse().ok()?,
                holders: serde_json::from_slice(&BASE64_STANDARD.decode(text(&data["ports.json"])).ok()?).ok()?,
            }),
            "complete" => Some(Self::Complete),
            _ => None,
        }
    }

    pub fn name(&self) -> String {
        match self {
            // Tenants choose the names, so the hash must resist collisions.
            Self::Copy { source, .. } => {
                let hash = digest(&SHA256, path(source).as_bytes());
                hash.as_ref().iter().take(20).fold("nodeway-copy-".to_owned(), |name, byte| format!("{name}{byte:02x}"))
            }
            Self::Ports { first, .. } => format!("{PORTS_PREFIX}{first}"),
            Self::Complete => "nodeway-copies-complete".to_owned(),
        }
    }

    /// The Secret, with `metadata` as it is in the cluster. A copy has none of the original's labels or other entries.
    pub fn to_secret(&self, metadata: &Value) -> Value {
        let mut secret = json!({"metadata": metadata, "type": "Opaque"});
        let mut put = |entry: &str, bytes: &[u8]| set(&mut secret, &["data", entry], BASE64_STANDARD.encode(bytes));
        let component = match self {
            Self::Copy { source, secret: content } => {
                content.entries().iter().for_each(|(name, pem)| put(name, pem));
                set(&mut secret, &["metadata", "annotations", SOURCE], path(source));
                "copy"
            }
            Self::Ports { holders, .. } => {
                put("ports.json", json!(holders).to_string().as_bytes());
                "ports"
            }
            Self::Complete => "complete",
        };
        set(&mut secret, &["metadata", "name"], self.name());
        set(&mut secret, &["metadata", "labels", FORMAT_LABEL], FORMAT);
        set(&mut secret, &["metadata", "labels", COMPONENT], component);
        metadata::mark(&mut secret, component);
        secret
    }
}

fn path(source: &ObjectKey) -> String {
    format!("{}/{}/{}", source.kind, source.namespace, source.name)
}
