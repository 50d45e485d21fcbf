//! The supporting kinds: Namespaces, Nodes and ReferenceGrants.

use std::collections::BTreeMap;

use arcstr::ArcStr;

use super::names::shared;
use super::schema::{GrantSpec, MetadataOnly};
use super::{At, Head, Kind, ObjectKey};

const INTERCEPT_LABEL: &str = "nodeway.dev/intercept";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Labels(Box<[(ArcStr, ArcStr)]>);

impl Labels {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (&**key, &**value))
    }

    pub fn includes(&self, wanted: &Self) -> bool {
        wanted.iter().all(|(key, value)| self.get(key) == Some(value))
    }

    /// Whether these labels ask for the datapath to leave a pod, or a namespace's pods, alone.
    pub fn opts_out(&self) -> bool {
        self.get(INTERCEPT_LABEL).is_some_and(|value| value.eq_ignore_ascii_case("false"))
    }
}

impl From<&BTreeMap<String, String>> for Labels {
    fn from(labels: &BTreeMap<String, String>) -> Self {
        Self(labels.iter().map(|(key, value)| (shared(key), shared(value))).collect())
    }
}

/// Of a Namespace or a Node, the router uses nothing else.
pub(super) fn labels(_: MetadataOnly, head: &Head, _: At<'_>) -> Labels {
    Labels::from(&head.metadata.labels)
}

/// A ReferenceGrant, without the entries for kinds that the router does not read.
#[derive(Debug)]
pub struct Grant {
    pub from: Vec<(Kind, String)>,
    pub to: Vec<(Kind, Option<String>)>,
}

impl Grant {
    /// `to` must be in the grant's own namespace.
    pub fn permits(&self, from: &ObjectKey, to: &ObjectKey) -> bool {
        self.from.iter().any(|(kind, namespace)| *kind == from.kind && *namespace == *from.namespace)
            && self.to.iter().any(|(kind, name)| *kind == to.kind && name.as_ref().is_none_or(|name| *name == *to.name))
    }
}

pub(super) fn grant(spec: GrantSpec, _: &Head, at: At<'_>) -> Grant {
    for (field, empty) in [("from", spec.from.is_empty()), ("to", spec.to.is_empty())] {
        if empty {
            at.field(field).error("is required; add at least one entry");
        }
    }
    let kind = |group: Option<String>, name: &str| Kind::find(&group.unwrap_or_default(), name);
    Grant {
        from: spec.from.into_iter().filter_map(|from| Some((kind(from.group, &from.kind)?, from.namespace))).collect(),
        to: spec.to.into_iter().filter_map(|to| Some((kind(to.group, &to.kind)?, to.name))).collect(),
    }
}
