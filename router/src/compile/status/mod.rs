//! What became of each object, as Gateway API's statuses and as a list of problems.
//!
//! The types serialize as the `status` of their kinds, but for `lastTransitionTime`, which is the writer's to keep.

mod gateway;
mod listener_set;
mod policy;
mod route;

use serde::{Serialize, Serializer};

use super::{CONTROLLER_NAME, Compiler, Problem, Reason};
use crate::resources::{Kind, Meta, Object, ObjectKey};

/// The API server takes 32 KiB, but nobody reads that much in a condition.
const MAX_MESSAGE_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum Status {
    /// Our entries only.
    Route {
        parents: Vec<ParentStatus>,
    },
    Gateway {
        addresses: Vec<Address>,
        conditions: Vec<Condition>,
        listeners: Vec<ListenerStatus>,
        #[serde(rename = "attachedListenerSets")]
        attached_sets: usize,
    },
    ListenerSet {
        conditions: Vec<Condition>,
        listeners: Vec<ListenerStatus>,
    },
    GatewayClass {
        conditions: Vec<Condition>,
    },
    /// Of a policy or an XBackend. Our entries only.
    Ancestors {
        ancestors: Vec<AncestorStatus>,
    },
}

impl Status {
    /// Whether objects of this kind have a status for the router to write.
    pub fn exists_for(kind: Kind) -> bool {
        Reason::for_fault(kind).is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    pub r#type: ConditionType,
    #[serde(serialize_with = "capitalised")]
    pub status: bool,
    pub reason: Reason,
    pub message: String,
    pub observed_generation: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub enum ConditionType {
    Accepted,
    ResolvedRefs,
    Programmed,
    Conflicted,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ParentStatus {
    pub parent_ref: StatusRef,
    pub controller_name: &'static str,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AncestorStatus {
    pub ancestor_ref: StatusRef,
    pub controller_name: &'static str,
    pub conditions: Vec<Condition>,
}

/// A ParentReference, with its group and kind always written out.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StatusRef {
    pub group: &'static str,
    pub kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub section_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ListenerStatus {
    pub name: String,
    pub supported_kinds: Vec<GroupKind>,
    pub attached_routes: u32,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct GroupKind {
    pub group: &'static str,
    pub kind: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "type", content = "value")]
pub enum Address {
    #[serde(rename = "IPAddress")]
    Ip(std::net::IpAddr),
    Hostname(String),
}

impl Compiler {
    /// `None` for an object that is absent, of a kind without a status, or none of our business.
    pub fn status(&self, key: &ObjectKey) -> Option<Status> {
        match self.store.get(key)? {
            Object::Route(route) => self.route_status(&route),
            Object::Gateway(_) => self.gateways.get(key).map(|resolved| self.gateway_status(resolved)),
            Object::ListenerSet(set) => self.set_status(&set),
            Object::GatewayClass(class) => gateway::class_status(&class),
            Object::Policy(policy) => self.policy_status(&policy),
            Object::XBackend(backend) => self.backend_status(&backend),
            _ => None,
        }
    }

    /// What is wrong between this object and others. What is wrong within it is its [`Meta::fault`].
    pub fn problems(&self, key: &ObjectKey) -> Vec<Problem> {
        match self.store.get(key) {
            Some(Object::Route(route)) => self.route_problems(&route),
            Some(Object::Gateway(gateway)) => self.gateway_problems(&gateway),
            Some(Object::ListenerSet(set)) => self.set_problems(&set),
            Some(Object::GatewayClass(class)) => gateway::class_problem(&class).into_iter().collect(),
            Some(Object::Policy(policy)) => self.policy_problems(&policy),
            _ => Vec::new(),
        }
    }
}

impl Condition {
    /// True if there are no `problems`; else false, for the reason of the first.
    fn unless<'a>(r#type: ConditionType, meta: &Meta, problems: impl IntoIterator<Item = &'a Problem>) -> Self {
        let problems: Vec<_> = problems.into_iter().collect();
        let mut message = problems.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | ");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let well = match r#type {
            ConditionType::Accepted => Reason::Accepted,
            ConditionType::ResolvedRefs => Reason::ResolvedRefs,
            ConditionType::Programmed => Reason::Programmed,
            ConditionType::Conflicted => Reason::NoConflicts,
        };
        Self {
            r#type,
            // Conflicted is the one condition that is true when something is wrong.
            status: problems.is_empty() != (r#type == ConditionType::Conflicted),
            reason: problems.first().map_or(well, |problem| problem.reason),
            message,
            observed_generation: meta.generation,
        }
    }
}

impl StatusRef {
    fn to(key: &ObjectKey, section: Option<&str>) -> Self {
        Self {
            group: key.kind.group(),
            kind: key.kind.name(),
            namespace: Some(key.namespace.to_string()),
            name: key.name.to_string(),
            section_name: section.map(str::to_owned),
            port: None,
        }
    }
}

impl AncestorStatus {
    fn new(ancestor_ref: StatusRef, meta: &Meta, problem: Option<&Problem>) -> Self {
        let conditions = vec![Condition::unless(ConditionType::Accepted, meta, problem)];
        Self { ancestor_ref, controller_name: CONTROLLER_NAME, conditions }
    }
}

/// An object's fault as the reason that it is not accepted.
pub(super) fn fault(meta: &Meta) -> Option<Problem> {
    Some(Problem::error(Reason::for_fault(meta.key.kind)?, meta.fault.as_ref()?.to_string()))
}

fn capitalised<S: Serializer>(status: &bool, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(if *status { "True" } else { "False" })
}
