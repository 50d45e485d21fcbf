//! The labels, annotations and owners of the objects that Nodeway makes.

use http::StatusCode;
use serde_json::{Value, json};

use super::api::{Api, Collection, Error};
use super::json::{self, items, set};
use crate::resources::{MANAGED_BY, MANAGER};

pub const COMPONENT: &str = "app.kubernetes.io/component";
/// Argo CD may prune an object that has its tracking label, which a Gateway's `spec.infrastructure` can pass on.
const NO_PRUNING: [(&str, &str); 3] = [
    ("argocd.argoproj.io/compare-options", "IgnoreExtraneous"),
    ("argocd.argoproj.io/sync-options", "Prune=false"),
    ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
];

/// Marks an object as ours. Apart from `managed-by`, a label or annotation that it already has is kept.
pub fn mark(object: &mut Value, component: &str) {
    set(object, &["metadata", "labels", MANAGED_BY], MANAGER);
    let labels = [("app.kubernetes.io/name", MANAGER), (COMPONENT, component)];
    for (field, entries) in [("labels", &labels[..]), ("annotations", &NO_PRUNING)] {
        for (key, value) in entries {
            if object["metadata"][field][key].is_null() {
                set(object, &["metadata", field, key], *value);
            }
        }
    }
}

pub fn is_ours(object: &Value) -> bool {
    object["metadata"]["labels"][MANAGED_BY] == MANAGER
}

pub fn has_owner(object: &Value) -> bool {
    !items(&object["metadata"]["ownerReferences"]).is_empty()
}

/// The reference to the owner that controls the object.
pub fn controller(object: &Value) -> Option<&Value> {
    items(&object["metadata"]["ownerReferences"]).iter().find(|reference| reference["controller"] == true)
}

/// Makes `reference` the object's controller, and keeps its other owners.
pub fn set_controller(object: &mut Value, reference: Value) {
    let all = items(&object["metadata"]["ownerReferences"]).iter();
    let others = all.filter(|other| other["controller"] != true && other["uid"] != reference["uid"]).cloned();
    let all = Value::from_iter([reference.clone()].into_iter().chain(others));
    set(object, &["metadata", "ownerReferences"], all);
}

/// A ServiceAccount, unless it is missing or being deleted, as in an uninstall.
pub async fn live_account(api: &Api, namespace: &str, name: &str) -> Result<Option<Value>, Error> {
    let account = api.get(&Collection::new("", "v1", "ServiceAccount").within(namespace), name).await?;
    Ok(account.filter(|account| !json::is_terminating(account)))
}

/// A reference to a [`live_account`].
pub async fn account_reference(api: &Api, namespace: &str, name: &str) -> Result<Value, Error> {
    let account = live_account(api, namespace, name).await?;
    let missing = json!({"message": format!("its owner, the ServiceAccount {name}, is missing or is being deleted")});
    let account = account.ok_or_else(|| Error::refused(StatusCode::NOT_FOUND, &missing))?;
    let uid = &account["metadata"]["uid"];
    Ok(json!({"apiVersion": "v1", "kind": "ServiceAccount", "name": name, "uid": uid, "controller": true}))
}
