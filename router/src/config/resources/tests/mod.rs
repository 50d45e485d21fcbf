//! Reads manifests as a user would write them, and looks at what comes out.

mod documents;
mod filters;
mod routes;
mod sessions;

use std::path::Path;
use std::sync::Arc;

use super::text::{SyntaxError, decode};
use super::*;

/// The objects in a file, and every finding as `line: field: message`.
pub(crate) struct Parsed {
    pub objects: Vec<Object>,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

fn try_parse(bytes: impl Into<Vec<u8>>) -> Result<Parsed, SyntaxError> {
    let text = decode(&bytes.into())?;
    let mut parsed = Parsed { objects: Vec::new(), errors: Vec::new(), warnings: Vec::new() };
    read_documents(&text, &Arc::from(Path::new("test.yaml")), |document| {
        parsed.objects.extend(document.object);
        for finding in document.findings {
            let list = if finding.severity == Severity::Error { &mut parsed.errors } else { &mut parsed.warnings };
            list.push(format!("{}: {finding}", finding.line.unwrap()));
        }
    })?;
    Ok(parsed)
}

#[track_caller]
pub(crate) fn parse(text: &str) -> Parsed {
    try_parse(text).unwrap_or_else(|error| panic!("line {}: {error}\n{text}", error.line))
}

/// One document. `name` may be `namespace/name`, and may go on with more metadata; `body` is the rest, in flow style.
pub(crate) fn manifest(kind: Kind, name: &str, body: &str) -> String {
    let version = format!("{}/{}", kind.group(), kind.versions()[0]);
    let metadata = match name.split(',').next().unwrap().contains('/') {
        true => format!("namespace: {}", name.replacen('/', ", name: ", 1)),
        false => format!("name: {name}"),
    };
    format!(
        "---\n{{apiVersion: {}, kind: {kind}, metadata: {{{metadata}}}, {body}}}\n",
        version.trim_start_matches('/')
    )
}

fn route_with(rule: &str) -> String {
    manifest(Kind::ExtendedHttpRoute, "r", &format!("spec: {{parentRefs: [{{name: edge}}], rules: [{rule}]}}"))
}

#[track_caller]
fn valid(text: &str) -> Object {
    let Parsed { mut objects, errors, .. } = parse(text);
    assert_eq!((errors, objects.len()), (vec![], 1), "{text}");
    objects.remove(0)
}

#[track_caller]
fn valid_route(text: &str) -> Arc<Resource<Route>> {
    let Object::Route(route) = valid(text) else { panic!("not a route: {text}") };
    route
}

/// The object is kept, with exactly one error, which holds `wanted`.
#[track_caller]
fn assert_invalid(text: &str, wanted: &str) {
    let Parsed { objects, errors, .. } = parse(text);
    assert!(matches!(&errors[..], [error] if error.contains(wanted)), "wanted {wanted:?}, got {errors:#?} for {text}");
    assert!(objects[0].meta().fault.is_some());
}
