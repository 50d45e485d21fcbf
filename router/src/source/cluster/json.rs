//! Reads and edits objects as plain JSON, which keeps the fields of API servers newer than the router.

use serde_json::{Map, Value};

/// Empty unless the value is a string.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Empty unless the value is a list.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Changes the fields of a value, first making it a map if it is anything else.
pub fn edit(value: &mut Value, change: impl FnOnce(&mut Map<String, Value>)) {
    let mut fields = if let Value::Object(fields) = value.take() { fields } else { Map::new() };
    change(&mut fields);
    *value = fields.into();
}

/// Sets the field at `path`, making the maps on the way. Null removes it.
pub fn set(value: &mut Value, path: &[&str], new: impl Into<Value>) {
    let new = new.into();
    match path {
        [] => *value = new,
        [first, ..] if new.is_null() && value.get(first).is_none() => {}
        [last] if new.is_null() => edit(value, |fields| drop(fields.shift_remove(*last))),
        [first, rest @ ..] => edit(value, |fields| set(fields.entry(*first).or_insert(Value::Null), rest, new)),
    }
}

pub fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

pub fn namespace(object: &Value) -> &str {
    text(&object["metadata"]["namespace"])
}

pub fn is_terminating(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

/// Drops `managedFields` to save memory. The API server restores the field when an update omits it.
pub fn without_managed_fields(mut object: Value) -> Option<Value> {
    set(&mut object, &["metadata", "managedFields"], Value::Null);
    Some(object)
}
