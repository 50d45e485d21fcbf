//! Takes out of a plan whatever the router or the API server would refuse, and says what follows from that.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::field::Field;
use super::filters;
use super::order::Reach;
use super::plan::{Rule, Site};
use super::selector::Path;
use crate::resources::{Kind, Object};

/// The limits of both kinds of route.
const MAX_BACKENDS: usize = 16;
const MAX_PATH_BYTES: usize = 1024;
/// How many of the rules that take a dropped rule's requests are named.
const HEIRS_NAMED: usize = 4;

/// One site for each host, with only the rules that can be written.
pub fn sites<'a>(sites: impl Iterator<Item = Site<'a>>) -> Vec<Site<'a>> {
    let mut by_host: BTreeMap<String, Site<'a>> = BTreeMap::new();
    for site in sites {
        if let Some(why) = route_fault(json!({"hostnames": [site.host]})).filter(|_| !site.host.is_empty()) {
            site.origin.note(format!("none of this host's rules is imported: {why}"));
        } else if let Some(first) = by_host.get_mut(&site.host) {
            site.origin.note(format!("{} has this host too, and its rules come first", first.origin.manifest));
            first.rules.extend(site.rules);
        } else {
            by_host.insert(site.host.clone(), site);
        }
    }
    let mut sites: Vec<_> = by_host.into_values().collect();
    for site in &mut sites {
        for rule in &mut site.rules {
            action(rule);
            selector(rule);
        }
        report_dropped(site);
        site.rules.retain(|rule| rule.selector.flaw.is_none());
    }
    sites
}

/// Why the router would not accept an object.
pub fn fault(kind: Kind, object: &Value) -> Option<String> {
    let errors = match Object::from_json(kind, object) {
        Ok(object) => object.meta().fault.as_ref()?.errors.clone(),
        Err(fault) => fault.errors,
    };
    Some(errors.into_iter().map(|error| error.message).collect::<Vec<_>>().join("; "))
}

fn spec_fault(kind: Kind, spec: Value) -> Option<String> {
    fault(kind, &json!({"metadata": {"name": "probe"}, "spec": spec}))
}

fn route_fault(spec: Value) -> Option<String> {
    spec_fault(Kind::ExtendedHttpRoute, spec)
}

/// Whether a rule with only this part is valid. Reports it if not.
fn accepts(origin: &Field<'_>, what: &str, part: Value) -> bool {
    let fault = route_fault(json!({"rules": [part]}));
    fault.inspect(|why| origin.note(format!("its {what} is not carried over: {why}"))).is_none()
}

fn action(rule: &mut Rule<'_>) {
    let Rule { origin, action, .. } = rule;
    let is_valid =
        |filter: &Value| accepts(origin, filter["type"].as_str().unwrap_or("filter"), json!({"filters": [filter]}));
    action.filters.retain(is_valid);
    action.backends.iter_mut().for_each(|backend| backend.filters.retain(is_valid));
    action.backends.retain(|backend| accepts(origin, "backend", json!({"backendRefs": [backend.to_json("")]})));
    action.timeout.take_if(|timeout| !accepts(origin, "timeout", json!({"timeouts": {"request": timeout}})));
    if action.backends.len() > MAX_BACKENDS {
        origin.note(format!("a rule takes {MAX_BACKENDS} backends, and the rest are left out"));
        action.backends.truncate(MAX_BACKENDS);
    }
    if let Some(mut spec) = action.session.clone() {
        spec["targetRefs"] = json!([{"kind": "Service", "name": "probe"}]);
        if let Some(why) = spec_fault(Kind::SessionPolicy, spec) {
            origin.note(format!("its session settings are not carried over: {why}"));
            action.session = None;
        }
    }
    if action.backends.is_empty() && !action.redirects() {
        origin.note("has nothing left to answer with; it keeps its requests from other rules, and answers 500");
    }
}

fn selector(rule: &mut Rule<'_>) {
    let Rule { origin, action, selector, .. } = rule;
    if let Path::Starts(prefix) = &selector.path
        && action.all_filters().any(filters::replaces_prefix)
    {
        let change = match prefix.strip_suffix('/') {
            Some(bare) => format!("also takes {bare}"),
            None => format!("leaves the likes of {prefix}x to the other rules"),
        };
        origin.note(format!("only whole segments can be rewritten, so this rule now {change}"));
        selector.path = Path::Segments(prefix.clone());
    }
    let matches = selector.to_json();
    let too_long = matches.iter().any(|it| it["path"]["value"].as_str().is_some_and(|it| it.len() > MAX_PATH_BYTES));
    let fault = too_long.then(|| format!("its path is longer than {MAX_PATH_BYTES} bytes"));
    if let Some(why) = fault.or_else(|| route_fault(json!({"rules": [{"matches": matches}]}))) {
        selector.flaw.get_or_insert((None, why));
    }
}

fn report_dropped(site: &Site<'_>) {
    for (index, rule) in site.rules.iter().enumerate() {
        let Some((field, why)) = &rule.selector.flaw else { continue };
        let lost = Reach::of(&rule.selector);
        let (mut heirs, mut all_taken) = (Vec::new(), false);
        for later in site.rules.iter().skip(index + 1).filter(|later| later.selector.flaw.is_none()) {
            let (reach, destination) = (Reach::of(&later.selector), later.action.destination());
            if reach.overlaps(&lost) && !heirs.contains(&destination) {
                heirs.push(destination);
            }
            all_taken = reach.covers(&lost);
            if all_taken {
                break;
            }
        }
        if heirs.len() > HEIRS_NAMED {
            heirs.truncate(HEIRS_NAMED);
            heirs.push("other rules".to_owned());
        }
        if !all_taken {
            let passes_on = site.keeps.is_none() && !site.host.is_empty();
            heirs.push(if passes_on { "the rules of a wider host or a 404" } else { "a 404" }.to_owned());
        }
        let message = format!(
            "{why}; the rule that led to {} is dropped, and its requests now go to {}",
            rule.action.destination(),
            heirs.join(", else to ")
        );
        // A rule that had no backend may have been there to refuse its requests.
        let refused = rule.action.backends.is_empty() && !rule.action.redirects();
        let gravity = if refused { super::Gravity::AccessControl } else { super::Gravity::Difference };
        field.as_ref().unwrap_or(&rule.origin).report(gravity, message);
    }
}
