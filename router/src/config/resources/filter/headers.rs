//! The fields of RequestHeaderModifier and ResponseHeaderModifier, and their conversion.

use http::header::HOST;
use http::{HeaderName, HeaderValue};
use itertools::Itertools;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::value::{NameValueSpec, value};
use super::{RouteFilter, RuleContext};
use crate::config::resources::finding::{At, Report};
use crate::config::resources::values;
use crate::routing::{HeaderEdit, RequestHeaders, ResponseHeaders, Value};

#[derive(Debug, Deserialize, JsonSchema)]
pub struct HeaderModifierSpec {
    /// Replaces every value of a header, or adds it.
    #[serde(default)]
    #[schemars(extend("items" = header_schema()))]
    pub set: Vec<NameValueSpec>,
    /// Adds a value to those that a header has.
    #[serde(default)]
    #[schemars(extend("items" = header_schema()))]
    pub add: Vec<NameValueSpec>,
    /// The headers to remove.
    #[serde(default)]
    #[schemars(extend("items" = {"$ref": "Token"}))]
    pub remove: Vec<String>,
}

fn header_schema() -> serde_json::Value {
    let value = json!({"pattern":  r"^[^\x00-\x08\x0a-\x1f\x7f]*$"});
    json!({"$ref": "NameValueSpec", "properties": {"name": {"$ref": "Token"}, "value": value}})
}

/// The rules that a response's filter adds, as it can take no value from the request.
pub fn only_literal_values() -> serde_json::Value {
    let list = json!({"items": {"required": ["name", "value"]}});
    json!({"set": list, "add": list})
}

pub fn request(spec: HeaderModifierSpec, _: RuleContext<'_>, at: At<'_>, report: &mut Report) -> RouteFilter {
    RouteFilter::edit(RequestHeaders(edit(spec, true, at, report)))
}

pub fn response(spec: HeaderModifierSpec, _: RuleContext<'_>, at: At<'_>, report: &mut Report) -> RouteFilter {
    RouteFilter::edit(ResponseHeaders(edit(spec, false, at, report)))
}

fn edit(spec: HeaderModifierSpec, of_request: bool, at: At<'_>, report: &mut Report) -> HeaderEdit {
    let mut list = |field, specs| {
        let entries = report.each(at.field(field), specs, |spec, at, report| header(spec, of_request, at, report));
        let given = entries.len();
        // Gateway API: of entries with equivalent names, only the first counts.
        let entries: Vec<_> = entries.into_iter().unique_by(|(name, _)| name.clone()).collect();
        if entries.len() < given {
            let message = "names a header twice, and only the first counts; join the values with a comma";
            report.warn(at.field(field), message);
        }
        entries
    };
    HeaderEdit {
        set: list("set", spec.set),
        add: list("add", spec.add),
        remove: report.each(at.field("remove"), spec.remove, |name, at, report| header_name(&name, at, report)),
    }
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
        let message = format!("{name} is a framing or hop-by-hop header, which filters cannot edit; remove this entry");
        report.warn(at, message);
    }
    Some(name)
}
