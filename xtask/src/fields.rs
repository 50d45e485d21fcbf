//! The reference of the CRDs' fields, made from the definitions that the router prints.

use std::collections::HashMap;

use anyhow::{Context, Result};
use serde_json::Value;

const INTRODUCTION: &str = "\
# Fields

The fields under `spec` of Nodeway's two kinds, both in `nodeway.dev/v1alpha1`. [Routing](routing.md) and
[sessions](sessions.md) explain them with examples. `[]` marks a list, and a required field is required only where its
parent is given. `cargo xtask manifests` makes this page from the CRDs.
";

/// `definitions` is YAML.
pub fn page(definitions: &str) -> Result<String> {
    let mut page = INTRODUCTION.to_owned();
    for definition in serde_saphyr::from_multiple::<Value>(definitions)? {
        let kind = definition["spec"]["names"]["kind"].as_str().context("a definition has no kind")?;
        let spec = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
        page += &format!("\n## {kind}\n\n{}\n\n| Field | Type | Meaning |\n|---|---|---|\n", meaning(spec));
        page += &rows(spec, "", &mut HashMap::new());
    }
    Ok(page)
}

/// The rows of an object's fields, at every depth. `shown` has the path of each object that is already in the table, by
/// its rows, so that one with the same fields can refer to it.
fn rows(object: &Value, prefix: &str, shown: &mut HashMap<String, String>) -> String {
    let mut text = String::new();
    for (name, field) in object["properties"].as_object().into_iter().flatten() {
        let item = field.get("items").unwrap_or(field);
        let path = format!("{prefix}{name}{}", if field["type"] == "array" { "[]" } else { "" });
        let is_required = object["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
        let kind = format!("{}{}", type_of(field), if is_required { ", required" } else { "" });
        let mut meaning = meaning(field);
        let mut below = rows(item, "", &mut HashMap::new());
        if let Some(earlier) = shown.get(&below) {
            meaning += &format!(" Its fields are those of `{earlier}`.");
            below.clear();
        } else if !below.is_empty() {
            shown.insert(below, path.clone());
            below = rows(item, &format!("{path}."), shown);
        }
        text += &format!("| `{path}` | {kind} | {} |\n{below}", meaning.trim().replace('|', "\\|"));
    }
    text
}

fn type_of(field: &Value) -> String {
    if let Some(item) = field.get("items") {
        let most = field.get("maxItems").map(|most| format!(", at most {most}")).unwrap_or_default();
        return type_of(item) + &most;
    }
    if let Some(choices) = field["enum"].as_array() {
        let choices: Vec<_> = choices.iter().map(|it| format!("`{}`", it.to_string().trim_matches('"'))).collect();
        return choices.join(", ");
    }
    // A bound that only says how wide the integer is tells a reader nothing.
    let bound = |name: &str| field[name].as_i64().filter(|bound| bound.abs() < i32::MAX.into());
    match (field["type"].as_str(), bound("minimum"), bound("maximum")) {
        (Some("integer"), Some(least), Some(most)) => format!("{least} to {most}"),
        (Some("integer"), Some(least), None) => format!("{least} or more"),
        (Some(name), ..) => name.to_owned(),
        (None, ..) => "string, number or boolean".to_owned(),
    }
}

/// The descriptions of a field and of its items, and then the messages of their CEL rules.
fn meaning(field: &Value) -> String {
    let both = [field, &field["items"]];
    let mut sentences: Vec<_> = both.iter().filter_map(|it| it["description"].as_str()).map(str::to_owned).collect();
    let rules = both.iter().filter_map(|it| it["x-kubernetes-validations"].as_array()).flatten();
    // Each filter has two rules of its own, which would fill the cell.
    let is_of_one_filter = |message: &str| message.ends_with("go together") || message.ends_with("given once");
    let messages: Vec<_> =
        rules.filter_map(|rule| rule["message"].as_str()).filter(|it| !is_of_one_filter(it)).collect();
    if !messages.is_empty() {
        sentences.push(format!("Refusals: {}.", messages.join("; ")));
    }
    sentences.join(" ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_object_is_listed_once_and_then_referred_to() {
        let pair = json!({"type": "object", "required": ["name"], "properties": {
            "name": {"type": "string", "description": "a|b"},
            "port": {"type": "integer", "minimum": 1, "maximum": 65535},
        }});
        let spec = json!({"properties": {"set": {"type": "array", "maxItems": 16, "items": pair}, "one": pair}});
        assert_eq!(
            rows(&spec, "", &mut HashMap::new()).lines().collect::<Vec<_>>(),
            [
                "| `set[]` | object, at most 16 |  |",
                "| `set[].name` | string, required | a\\|b |",
                "| `set[].port` | 1 to 65535 |  |",
                "| `one` | object | Its fields are those of `set[]`. |",
            ]
        );
    }
}
