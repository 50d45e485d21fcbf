//! What the controller publishes for the routers: Secrets in Nodeway's namespace, where no tenant can write.
//!
//! All are Secrets so that a router needs one watch for them, which also delivers them in the order of writing.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use itertools::Itertools;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde_json::json;

use crate::config::compile::target_ports::TargetPorts;
use crate::config::resources::{Kind, Object, ObjectKey};
use crate::kubernetes::api::{Collection, RawObject};

/// On a record, this label says which variant of [`Record`] it is.
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
const FORMAT_LABEL: &str = "nodeway.dev/record-format";
const FORMAT: &str = "1";
/// `KIND/NAMESPACE/NAME` of the original.
const SOURCE: &str = "nodeway.dev/source";
const PORTS_ENTRY: &str = "ports.json";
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
    pub fn read(raw: &RawObject) -> Option<Self> {
        Self::parse(&raw.typed()?)
    }

    pub fn parse(secret: &Secret) -> Option<Self> {
        match secret.labels().get(COMPONENT_LABEL)?.as_str() {
            "copy" => Self::parse_copy(secret),
            "ports" => Some(Self::Ports {
                first: secret.name_any().strip_prefix(PORTS_PREFIX)?.parse().ok()?,
                holders: serde_json::from_slice(&secret.data.as_ref()?.get(PORTS_ENTRY)?.0).ok()?,
            }),
            "complete" => Some(Self::Complete),
            _ => None,
        }
    }

    fn parse_copy(secret: &Secret) -> Option<Self> {
        let (kind, rest) = secret.annotations().get(SOURCE)?.split_once('/')?;
        let kind = Kind::named(kind).filter(|kind| matches!(kind, Kind::Secret | Kind::ConfigMap))?;
        let (namespace, name) = rest.split_once('/')?;
        let content = secret.data.as_ref().filter(|data| !data.is_empty()).and_then(|data| {
            let base64_field = if kind == Kind::ConfigMap { "binaryData" } else { "data" };
            let original = json!({"metadata": {"namespace": namespace, "name": name}, base64_field: data});
            Object::from_json(kind, &original).ok()
        });
        Some(Self::Copy { source: ObjectKey::new(kind, namespace, name), secret: Content(content) })
    }

    pub fn component(&self) -> &'static str {
        match self {
            Self::Copy { .. } => "copy",
            Self::Ports { .. } => "ports",
            Self::Complete => "complete",
        }
    }

    pub fn name(&self) -> String {
        match self {
            // Tenants choose the names, so the hash must resist collisions.
            Self::Copy { source, .. } => {
                let hash = digest(&SHA256, path(source).as_bytes());
                format!("nodeway-copy-{:02x}", hash.as_ref().iter().take(20).format(""))
            }
            Self::Ports { first, .. } => format!("{PORTS_PREFIX}{first}"),
            Self::Complete => "nodeway-copies-complete".to_owned(),
        }
    }

    /// The Secret, with `metadata` as it is in the cluster. A copy has none of the original's labels or other entries.
    pub fn to_secret(&self, metadata: ObjectMeta) -> Secret {
        let mut secret = Secret { metadata, type_: Some("Opaque".into()), ..Secret::default() };
        secret.metadata.name = Some(self.name());
        secret.labels_mut().insert(FORMAT_LABEL.into(), FORMAT.into());
        secret.labels_mut().insert(COMPONENT_LABEL.into(), self.component().into());
        let entries = match self {
            Self::Copy { source, secret: content } => {
                secret.annotations_mut().insert(SOURCE.into(), path(source));
                content.entries().to_vec()
            }
            Self::Ports { holders, .. } => vec![(PORTS_ENTRY, json!(holders).to_string().into_bytes())],
            Self::Complete => Vec::new(),
        };
        for (name, bytes) in entries {
            secret.data.get_or_insert_default().insert(name.into(), ByteString(bytes));
        }
        secret
    }
}

pub fn recorded_ports<'a>(records: impl IntoIterator<Item = &'a Record>) -> TargetPorts {
    let mut ports = TargetPorts::default();
    for record in records {
        if let Record::Ports { holders, .. } = record {
            ports.0.extend(holders.clone());
        }
    }
    ports
}

fn path(source: &ObjectKey) -> String {
    format!("{}/{}/{}", source.kind, source.namespace, source.name)
}
