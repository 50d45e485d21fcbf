//! Cuts our part of a status down to the room that other controllers have left, since the API server refuses the whole of
//! a status that passes a limit.

use serde_json::Value;

use super::{is_our_condition, is_our_entry, is_same_reference, items, our_entries, shared_lists};
use crate::config::resources::{Kind, NODEWAY_GROUP};

/// In each list of Gateway API's CRDs.
const MAX_CONDITIONS: usize = 8;
/// Of all our entries. Our own CRDs do not limit their number, and etcd stores no object over 1.5 MiB.
const MAX_BYTES: usize = 512 << 10;

/// Removes from `wanted` what does not fit beside the others' part of `current`. Returns how many items that was.
pub fn fit(kind: Kind, current: &Value, wanted: &mut Value) -> usize {
    let mut removed = fit_entries(kind, current, wanted);
    if kind.group() == NODEWAY_GROUP {
        return removed;
    }
    removed += fit_conditions(items(&current["conditions"]), wanted);
    for listener in items_mut(wanted, "listeners") {
        let before = items(&current["listeners"]).iter().find(|old| old["name"] == listener["name"]);
        removed += fit_conditions(before.map_or(&[], |old| items(&old["conditions"])), listener);
    }
    if let Some(given) = shared_lists(kind).first() {
        for entry in items_mut(wanted, given.list) {
            let before = our_entries(kind, current).find(|(old, _)| is_same_reference(old, &entry[given.reference]));
            removed += fit_conditions(before.map_or(&[], |(_, conditions)| conditions), entry);
        }
    }
    removed
}

/// An entry that the status has stays, as Gateway API asks. Of the new ones, those that report a fault come first.
fn fit_entries(kind: Kind, current: &Value, wanted: &mut Value) -> usize {
    let Some(given) = shared_lists(kind).first() else { return 0 };
    let Some(entries) = wanted.get_mut(given.list).and_then(Value::as_array_mut) else { return 0 };
    let all = shared_lists(kind).iter().flat_map(|shared| items(&current[shared.list]));
    let theirs = all.filter(|entry| !is_our_entry(entry)).count();
    let room = if kind.group() == NODEWAY_GROUP { usize::MAX } else { given.max_entries.saturating_sub(theirs) };

    let mut order: Vec<_> = (0..entries.len()).collect();
    order.sort_by_cached_key(|&index| {
        let entry = &entries[index];
        let is_new = !our_entries(kind, current).any(|(old, _)| is_same_reference(old, &entry[given.reference]));
        (is_new, items(&entry["conditions"]).iter().all(|condition| condition["status"] != "False"))
    });
    let mut bytes = 0;
    for (rank, index) in order.into_iter().enumerate() {
        bytes += entries[index].to_string().len();
        if rank >= room || bytes > MAX_BYTES {
            entries[index] = Value::Null;
        }
    }
    let count = entries.len();
    entries.retain(|entry| !entry.is_null());
    count - entries.len()
}

/// Our conditions are in the order of their importance.
fn fit_conditions(before: &[Value], holder: &mut Value) -> usize {
    let Some(ours) = holder.get_mut("conditions").and_then(Value::as_array_mut) else { return 0 };
    let room = MAX_CONDITIONS.saturating_sub(before.iter().filter(|old| !is_our_condition(old)).count());
    let removed = ours.len().saturating_sub(room);
    ours.truncate(room);
    removed
}

fn items_mut<'a>(holder: &'a mut Value, list: &str) -> &'a mut [Value] {
    holder.get_mut(list).and_then(Value::as_array_mut).map_or(&mut [], Vec::as_mut_slice)
}
