//! Sums up the entries in the status of one of our own kinds.
//!
//! A column of `kubectl get` shows only the first value that its path finds, so it cannot go by the entries themselves.

use itertools::Itertools;

use super::types::message;
use super::{AncestorStatus, Condition, ConditionType, ParentStatus};
use crate::config::compile::{Problem, Reason};
use crate::config::resources::{Meta, NODEWAY_GROUP};

/// `Accepted` is true only if every parent accepts the route, and every rule is valid.
pub fn of_route(meta: &Meta, parents: &[ParentStatus]) -> Vec<Condition> {
    if meta.key.kind.group() != NODEWAY_GROUP {
        return Vec::new();
    }
    let of_type = |wanted| parents.iter().flat_map(|parent| &parent.conditions).filter(move |it| it.r#type == wanted);
    let mut accepted = unless_any_false(Condition::accepted(meta, None), of_type(ConditionType::Accepted));
    if parents.is_empty() {
        let unattached = Problem::error(Reason::NoMatchingParent, "the route has no parent; add one to parentRefs");
        return vec![Condition::accepted(meta, [&Problem::from_validation(meta).unwrap_or(unattached)])];
    }
    if let Some(partial) = of_type(ConditionType::PartiallyInvalid).next().filter(|_| accepted.status) {
        accepted.status = false;
        accepted.reason = Reason::PartiallyInvalid;
        accepted.message.clone_from(&partial.message);
    }
    vec![accepted, unless_any_false(Condition::resolved_refs(meta, None), of_type(ConditionType::ResolvedRefs))]
}

/// `Accepted` is true only if it is for every target.
pub fn of_policy(meta: &Meta, ancestors: &[AncestorStatus]) -> Vec<Condition> {
    if meta.key.kind.group() != NODEWAY_GROUP {
        return Vec::new();
    }
    vec![unless_any_false(Condition::accepted(meta, None), ancestors.iter().flat_map(|ancestor| &ancestor.conditions))]
}

/// `success`, or a false one with the reason of the first false part and the messages of all.
fn unless_any_false<'a>(success: Condition, parts: impl Iterator<Item = &'a Condition>) -> Condition {
    let failed: Vec<_> = parts.filter(|part| !part.status).collect();
    let Some(first) = failed.first() else { return success };
    Condition { message: message(failed.iter().map(|part| part.message.clone()).unique()), ..(*first).clone() }
}
