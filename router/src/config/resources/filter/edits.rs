//! Checks and converts the filters that edit names and values: headers, the query and baggage.

use std::sync::Arc;

use http::header::HOST;
use http::{HeaderName, HeaderValue};

use crate::config::resources::finding::{At, Report};
use crate::config::resources::schema::*;
use crate::config::resources::values;
use crate::routing::{BaggageEdit, HeaderEdit, QueryEdit, Source, Value};

const MAX_ACTIONS: usize = 16;

fn value(spec: &NameValueSpec, at: At<'_>, report: &mut Report) -> Option<Value> {
    let (from, at) = match (&spec.value, &spec.value_from) {
        (Some(text), None) => return Some(Value::Literal(text.0.clone())),
        (None, Some(from)) => (from, at.field("valueFrom")),
        (None, None) => return report.accept(at.field("value"), Err("is required; add it".to_owned())),
        (Some(_), Some(_)) => {
            return report.accept(at.field("valueFrom"), Err("cannot be given with `value`; keep one".to_owned()));
        }
    };
    report.extension(at);
    let source = match (&from.cookie, &from.header, &from.query_param) {
        (Some(name), None, None) => {
            report.accept(at.field("cookie"), values::any_cookie_name(name).map(Source::Cookie))
        }
        (None, Some(name), None) => report.accept(at.field("header"), values::header_name(name).map(Source::Header)),
        (None, None, Some(name)) if !name.is_empty() => Some(Source::QueryParam(name.as_str().into())),
        _ => report.accept(at, Err("needs one name, under `cookie`, `header` or `queryParam`".to_owned())),
    };
    source.map(Value::From)
}

pub fn headers(spec: HeaderModifierSpec, of_request: bool, at: At<'_>, report: &mut Report) -> Arc<HeaderEdit> {
    let mut list = |field, specs| {
        let mut entries = report.each(at.field(field), specs, |spec, at, report| header(spec, of_request, at, report));
        // Gateway API: of entries with equivalent names, only the first counts.
        let (mut seen, given) = (ahash::HashSet::default(), entries.len());
        entries.retain(|(name, _)| seen.insert(name.clone()));
        if entries.len() < given {
            report
                .warn(at.field(field), "names a header twice, and only the first counts; join the values with a comma");
        }
        entries
    };
    let set = list("set", spec.set);
    let add = list("add", spec.add);
    let remove = report.each(at.field("remove"), spec.remove, |name, at, report| header_name(&name, at, report));
    Arc::new(HeaderEdit { set, add, remove })
}

fn header(
    spec: NameValueSpec,
    of_request: bool,
    at: At<'_>,
    report: &mut Report,
) -> Option<(HeaderName, Value<HeaderValue>)> {
    let name = header_name(&spec.name, at.field("name"), report);
    let value = match value(&spec, at, report)? {
        Value::Literal(text) => Value::Literal(report.accept(at.field("value"), values::header_value(&text))?),
        Value::From(source) if of_request && name != Some(HOST) => Value::From(source),
        Value::From(_) => {
            report.error(at.field("valueFrom"), "is for request headers other than Host; use `value`");
            return None;
        }
    };
    Some((name?, value))
}

fn header_name(name: &str, at: At<'_>, report: &mut Report) -> Option<HeaderName> {
    let name = report.accept(at, values::header_name(name))?;
    if HeaderEdit::ignores(&name) {
        report.warn(
            at,
            format!("{name} is a framing or hop-by-hop header, which filters cannot edit; remove this entry"),
        );
    }
    Some(name)
}

pub fn query(spec: QueryModifierSpec, at: At<'_>, report: &mut Report) -> Arc<QueryEdit> {
    report.extension(at);
    let actions = [
        ("set", names(&spec.set)),
        ("add", names(&spec.add)),
        ("addIfAbsent", names(&spec.add_if_absent)),
        ("rename", spec.rename.iter().map(|spec| &spec.name).collect()),
        ("remove", spec.remove.iter().collect()),
    ];
    check_actions(actions, at, report, |name| {
        if name.is_empty() { Err("needs the name of a parameter".to_owned()) } else { Ok(()) }
    });
    for (index, _) in spec.rename.iter().enumerate().filter(|(_, spec)| spec.to.is_empty()) {
        report.error(at.field("rename").item(index).field("to"), "needs the parameter's new name");
    }
    let mut pairs = |field, specs| named_values(specs, at.field(field), report);
    Arc::new(QueryEdit {
        set: pairs("set", spec.set),
        add: pairs("add", spec.add),
        add_if_absent: pairs("addIfAbsent", spec.add_if_absent),
        rename: spec.rename.into_iter().map(|spec| (spec.name, spec.to)).collect(),
        remove: spec.remove,
    })
}

pub fn baggage(spec: BaggageModifierSpec, at: At<'_>, report: &mut Report) -> Arc<BaggageEdit> {
    report.extension(at);
    let actions = [("set", names(&spec.set)), ("remove", spec.remove.iter().collect())];
    check_actions(actions, at, report, |name| values::baggage_name(name).map(drop));
    Arc::new(BaggageEdit { set: named_values(spec.set, at.field("set"), report), remove: spec.remove })
}

fn named_values(specs: Vec<NameValueSpec>, at: At<'_>, report: &mut Report) -> Vec<(String, Value)> {
    report.each(at, specs, |spec, at, report| value(&spec, at, report).map(|value| (spec.name, value)))
}

fn names(specs: &[NameValueSpec]) -> Vec<&String> {
    specs.iter().map(|spec| &spec.name).collect()
}

/// Each name must be valid, and have one action.
fn check_actions<const N: usize>(
    actions: [(&str, Vec<&String>); N],
    at: At<'_>,
    report: &mut Report,
    check_name: fn(&str) -> Result<(), String>,
) {
    let mut taken = ahash::HashMap::default();
    for (action, names) in actions {
        let at = at.field(action);
        if names.len() > MAX_ACTIONS {
            report.error(at, format!("takes up to {MAX_ACTIONS} entries, and has {}", names.len()));
        }
        for (index, name) in names.into_iter().enumerate() {
            if report.accept(at.item(index), check_name(name)).is_some()
                && let Some(earlier) = taken.insert(name, action)
            {
                report
                    .error(at.item(index), format!("{name:?} is already under `{earlier}`; give each name one action"));
            }
        }
    }
}
