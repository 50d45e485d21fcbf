//! Finds the names that the router reads from a file but that an API server would refuse.

use super::{Finding, Kind, Node, Object, Severity};

const ADVICE: &str = "a cluster would refuse it; use lower-case letters, digits, `-` and `.`";

/// Only for the kinds of Gateway API and our own, whose names all follow one rule.
pub(crate) fn refused_by_cluster(object: &Object, node: &Node<'_>) -> Vec<Finding> {
    if matches!(object.key().kind.group(), "" | "discovery.k8s.io") || object.key().kind == Kind::ReferenceGrant {
        return Vec::new();
    }
    let json = node.to_json();
    let mut names = Vec::from_iter(["name", "namespace"].map(|it| (format!("metadata.{it}"), &json["metadata"][it])));
    for (list, fields) in [("hostnames", &[""][..]), ("listeners", &["name", "hostname"]), ("rules", &["name"])] {
        for (index, item) in json["spec"][list].as_array().into_iter().flatten().enumerate() {
            names.extend(fields.iter().map(|field| match *field {
                "" => (format!("spec.{list}[{index}]"), item),
                field => (format!("spec.{list}[{index}].{field}"), &item[field]),
            }));
        }
    }
    let is_refused = |(field, name): &(String, &str)| {
        let name = name.strip_prefix("*.").filter(|_| field.contains("hostname")).unwrap_or(name);
        let is_known = object.meta().fault.iter().flat_map(|fault| &fault.errors).any(|error| error.field == *field);
        !(name.is_empty() || is_known || name.len() <= 253 && name.split('.').all(is_label))
    };
    let texts = names.into_iter().filter_map(|(field, value)| Some((field, value.as_str()?)));
    let warning = |(field, name)| Finding {
        severity: Severity::Warning,
        line: None,
        field,
        message: format!("{name:?}: {ADVICE}"),
    };
    texts.filter(is_refused).map(warning).collect()
}

fn is_label(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    !text.is_empty() && !text.starts_with('-') && !text.ends_with('-') && text.bytes().all(is_allowed)
}
