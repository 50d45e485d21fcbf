//! Writes objects as YAML that means the same under YAML 1.1, which kubectl reads, and 1.2.

use serde_json::Value;

/// Appends one document.
pub fn write(object: &Value, out: &mut String) {
    out.push_str("---\n");
    block(object, "", "", out);
}

/// `lead` starts the first line, and `margin` the others.
fn block(value: &Value, lead: &str, margin: &str, out: &mut String) {
    let start = |index| if index == 0 { lead } else { margin };
    match value {
        Value::Object(fields) if !fields.is_empty() => {
            for (index, (key, field)) in fields.iter().enumerate() {
                let key = format!("{}{key}:", start(index));
                let inner = match field {
                    Value::Object(fields) if !fields.is_empty() => format!("{margin}  "),
                    Value::Array(items) if !items.is_empty() => margin.to_owned(),
                    _ => {
                        block(field, &format!("{key} "), margin, out);
                        continue;
                    }
                };
                out.extend([&key, "\n"]);
                block(field, &inner, &inner, out);
            }
        }
        Value::Array(items) if !items.is_empty() => {
            for (index, item) in items.iter().enumerate() {
                block(item, &format!("{}- ", start(index)), &format!("{margin}  "), out);
            }
        }
        Value::String(text) => out.extend([lead, &scalar(text), "\n"]),
        other => out.extend([lead, &other.to_string(), "\n"]),
    }
}

/// Quotes all but words and paths, which no reader takes for a number, a time or anything else.
fn scalar(text: &str) -> String {
    const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    let is_word = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '/')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte))
        && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(text));
    if is_word {
        return text.to_owned();
    }
    if !text.contains(needs_escape) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let escape = |each: char| match each {
        '"' | '\\' => format!("\\{each}"),
        _ if needs_escape(each) => format!("\\u{:04X}", u32::from(each)),
        _ => each.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// Whether YAML refuses a character, or takes it for the end of a line.
pub fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}')
}
