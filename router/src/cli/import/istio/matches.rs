//! The conditions of a VirtualService's route.

use super::destination::Context;
use super::{gateway, schema};
use crate::cli::import::field::Field;
use crate::cli::import::pattern::Case;
use crate::cli::import::selector::{Path, Place, Selector, Test};

/// False if the entry is for other gateways or another port.
pub fn applies(entry: &Field<'_>, context: &Context<'_, '_>) -> bool {
    let gateways = entry.get("gateways").texts();
    let is_ours = |name: &&str| gateway::full_name(name, entry.manifest) == context.gateway;
    let is_other_port =
        context.port.is_some_and(|own| entry.get("port").parse::<u16>().is_some_and(|port| port != own));
    (gateways.is_empty() || gateways.iter().any(is_ours)) && !is_other_port
}

/// `None` unless the entry [`applies`].
pub fn selector<'a>(entry: &Field<'a>, context: &Context<'a, '_>) -> Option<Selector<'a>> {
    if !applies(entry, context) {
        return None;
    }
    let port = entry.get("port");
    let mut selector = Selector::new(path(entry));
    entry.skip_keys(&["name", "statPrefix"]);
    if context.port.is_none() && port.exists() {
        port.report_dropped("not carried over, so the rule applies on every port");
    }
    for (list, place, invert) in [
        ("headers", Place::Header, false),
        ("withoutHeaders", Place::Header, true),
        ("queryParams", Place::Query, false),
    ] {
        for (name, field) in entry.get(list).entries() {
            if name.starts_with([':', '@']) {
                selector.mark_unsupported(&field, "a claim or a pseudo-header cannot be matched");
            }
            selector.add(place, name, test(&field).unwrap_or(Test::Present), invert);
        }
    }
    if let Some(test) = test(&entry.get("authority")) {
        selector.require(Place::Header, "host", test);
    }
    if let Some(test) = test(&entry.get("method")) {
        selector.limit_methods(&test, false, &entry.get("method"));
    }
    schema::note_actions_in_match(entry);
    selector.require_all_read(entry);
    Some(selector)
}

/// `None` for an empty match, which asks only that the name is present.
fn test(field: &Field<'_>) -> Option<Test> {
    let [exact, prefix, regex] = ["exact", "prefix", "regex"].map(|kind| field.get(kind).raw());
    let prefix = prefix.filter(|text| !text.is_empty()).map(|text| Test::Compare("Prefix", text.to_owned()));
    let regex = regex.filter(|text| *text != "*").map(|text| Test::Regex(text.to_owned()));
    exact.map(|text| Test::equals(text, Case::Sensitive)).or(prefix).or(regex)
}

pub fn case(entry: &Field<'_>) -> Case {
    if entry.get("ignoreUriCase").is_true() { Case::Ignored } else { Case::Sensitive }
}

fn path(entry: &Field<'_>) -> Path {
    match (["exact", "prefix", "regex"].map(|kind| entry.get("uri").get(kind).raw()), case(entry)) {
        ([Some(path), ..], Case::Sensitive) => Path::Exact(path.to_owned()),
        ([Some(path), ..], case) => Path::Regex(case.literal("", path, "")),
        ([_, Some(prefix), _], Case::Sensitive) => Path::starts(prefix),
        ([_, Some(prefix), _], case) => Path::Regex(case.literal("", prefix, ".*")),
        // Envoy's expressions match the whole path, as ours do.
        ([.., Some(pattern)], _) => Path::Regex(pattern.to_owned()),
        ([None, None, None], _) => Path::any(),
    }
}
