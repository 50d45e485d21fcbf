//! Helpers for building the JSON of the output objects.

use serde_json::{Value, json};

/// Leaves out the fields of an object that are null or empty.
pub fn compact(mut value: Value) -> Value {
    if let Value::Object(fields) = &mut value {
        fields.retain(|_, field| !field.is_null() && *field != json!([]) && *field != json!({}));
    }
    value
}
