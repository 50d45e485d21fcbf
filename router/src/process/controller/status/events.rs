//! The Event that tells of a change in the status of a route or a policy.
//!
//! Events are made from the status that the cluster held, so a restart or a new leader repeats none.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::ObjectMeta;
use serde_json::Value;

use super::merge::{is_same_reference, items, our_entries};
use crate::config::compile::CONTROLLER_NAME;
use crate::config::resources::{Kind, NODEWAY_GROUP, ObjectKey};

/// The API server's limits.
const MAX_NOTE_BYTES: usize = 1024;
const MAX_INSTANCE_BYTES: usize = 128;

/// The messages for these reasons name only objects, ports and hosts. Others may quote a value from the manifest, such as
/// a token that a rule matches, and more people and programs read Events than routes.
const SAFE_TO_QUOTE: [&str; 9] = [
    "BackendNotFound",
    "Conflicted",
    "InvalidKind",
    "NoEffect",
    "NoMatchingListenerHostname",
    "NoMatchingParent",
    "NotAllowedByListeners",
    "RefNotPermitted",
    "TargetNotFound",
];

struct News {
    is_warning: bool,
    reason: String,
    note: String,
}

/// `object` has the status that `status` has just replaced.
pub fn after(key: &ObjectKey, object: &Value, status: &Value, instance: &str) -> Option<Event> {
    let News { is_warning, reason, note } = news(key.kind, object, status)?;
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let shortened = |text: &str, most| text[..text.floor_char_boundary(most)].to_owned();
    let namespace = Some(key.namespace.to_string());
    Some(Event {
        metadata: ObjectMeta {
            namespace: namespace.clone(),
            generate_name: Some(format!("{}-", key.name)),
            ..ObjectMeta::default()
        },
        regarding: Some(ObjectReference {
            api_version: text(&object["apiVersion"]),
            kind: Some(key.kind.name().into()),
            namespace,
            name: Some(key.name.to_string()),
            uid: text(&object["metadata"]["uid"]),
            ..ObjectReference::default()
        }),
        event_time: Some(MicroTime(jiff::Timestamp::now())),
        reporting_controller: Some(CONTROLLER_NAME.into()),
        reporting_instance: Some(shortened(instance, MAX_INSTANCE_BYTES)),
        action: Some("UpdateStatus".into()),
        type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
        reason: Some(reason),
        note: Some(shortened(&note, MAX_NOTE_BYTES)),
        ..Event::default()
    })
}

fn news(kind: Kind, object: &Value, status: &Value) -> Option<News> {
    let before = faults(kind, &object["status"]);
    let now = faults(kind, status);
    if let Some(fault) = now.iter().find(|fault| !before.iter().any(|old| old.is_same(fault))) {
        return Some(fault.news());
    }
    if let Some(parent) = lost_parent(kind, object, status) {
        let note = format!("{} is gone, or is no longer served by Nodeway", name(parent));
        return Some(News { is_warning: true, reason: "NoMatchingParent".into(), note });
    }
    let has_recovered = !before.is_empty() && now.is_empty() && our_entries(kind, status).next().is_some();
    has_recovered.then(|| News { is_warning: false, reason: "Accepted".into(), note: "it is fully in effect".into() })
}

/// A condition that says that something does not work.
struct Fault<'a> {
    /// `None` for a route that has no parent.
    parent: Option<&'a Value>,
    condition: &'a Value,
}

fn faults(kind: Kind, status: &Value) -> Vec<Fault<'_>> {
    let mut entries: Vec<_> =
        our_entries(kind, status).map(|(parent, conditions)| (Some(parent), conditions)).collect();
    if entries.is_empty() && kind.group() == NODEWAY_GROUP {
        entries.push((None, items(&status["conditions"])));
    }
    let all =
        entries.into_iter().flat_map(|(parent, all)| all.iter().map(move |condition| Fault { parent, condition }));
    all.filter(|Fault { condition, .. }| match condition["type"].as_str() {
        Some("Accepted" | "ResolvedRefs") => condition["status"] == "False",
        Some("PartiallyInvalid") => condition["status"] == "True",
        _ => false,
    })
    .collect()
}

impl Fault<'_> {
    fn is_same(&self, other: &Self) -> bool {
        let [own_parent, other_parent] = [self.parent, other.parent].map(|parent| parent.unwrap_or(&Value::Null));
        is_same_reference(own_parent, other_parent)
            && ["type", "reason", "message"].iter().all(|field| self.condition[field] == other.condition[field])
    }

    fn news(&self) -> News {
        let [r#type, status, reason, message] =
            ["type", "status", "reason", "message"].map(|field| self.condition[field].as_str().unwrap_or_default());
        let parent = self.parent.map(|parent| format!(" for {}", name(parent))).unwrap_or_default();
        let detail = if SAFE_TO_QUOTE.contains(&reason) { message } else { "the status says why" };
        News { is_warning: true, reason: reason.into(), note: format!("{type} is {status}{parent}: {detail}") }
    }
}

/// A parent whose entry has gone though the object has not changed. We may keep no entry for one that is not ours.
fn lost_parent<'a>(kind: Kind, object: &'a Value, status: &Value) -> Option<&'a Value> {
    // The entries of these kinds come and go with the routes that use them.
    if matches!(kind, Kind::BackendTlsPolicy | Kind::XBackend) {
        return None;
    }
    let is_current = |condition: &Value| condition["observedGeneration"] == object["metadata"]["generation"];
    let current = our_entries(kind, &object["status"]).filter(|(_, conditions)| conditions.iter().any(is_current));
    let is_kept = |parent: &Value| our_entries(kind, status).any(|(kept, _)| is_same_reference(kept, parent));
    current.map(|(parent, _)| parent).find(|parent| !is_kept(parent))
}

fn name(reference: &Value) -> String {
    let [kind, name] = ["kind", "name"].map(|field| reference[field].as_str().unwrap_or_default());
    match reference["namespace"].as_str() {
        Some(namespace) => format!("{kind} {namespace}/{name}"),
        None => format!("{kind} {name}"),
    }
}

#[cfg(test)]
mod tests;
