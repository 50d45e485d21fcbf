//! Allow-lists and deny-lists of source addresses.

use std::net::IpAddr;

use ipnet::IpNet;

use super::location::Location;
use crate::cli::import::Impact;
use crate::cli::import::plan::{Action, Refusal, Rule};

/// Limits a location's rules, of which the last takes all of its requests, to the allowed addresses.
pub fn restricted<'a>(location: &Location<'a>, rules: Vec<Rule<'a>>) -> Vec<Rule<'a>> {
    let Some(last) = rules.last() else { return rules };
    let denial = Rule { action: Action { refusal: Some(Refusal::NotAllowed), ..Action::default() }, ..last.clone() };
    let from = |rule: &Rule<'a>, sources: &[String]| {
        let mut rule = rule.clone();
        rule.selector.sources = sources.to_vec();
        rule
    };
    let denied = ranges(location, ["denylist-source-range", "blacklist-source-range"]);
    let allowed = ranges(location, ["allowlist-source-range", "whitelist-source-range"]);
    let mut all: Vec<_> = (!denied.is_empty()).then(|| from(&denial, &denied)).into_iter().collect();
    if allowed.is_empty() {
        all.extend(rules);
    } else {
        all.extend(rules.iter().map(|rule| from(rule, &allowed)));
        all.push(denial);
    }
    all
}

/// From the first of two annotations that is given.
fn ranges(location: &Location<'_>, names: [&str; 2]) -> Vec<String> {
    let fields = names.map(|name| location.annotation(name));
    let Some((field, text)) = fields.iter().find_map(|field| Some((field, field.text()?))) else { return Vec::new() };
    let parse = |text: &str| text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
    let parsed = text.split(',').map(str::trim).filter(|text| !text.is_empty()).map(parse);
    let parsed: Option<Vec<_>> = parsed.map(|range| Some(range?.trunc().to_string())).collect();
    let ranges = parsed.unwrap_or_default();
    if ranges.is_empty() {
        field.report(Impact::AccessControl, "not carried over, as it is not a list of CIDRs");
    }
    ranges
}
