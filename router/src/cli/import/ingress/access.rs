//! The annotations that treat source addresses differently: allow-lists, deny-lists, and exemptions from rate limits.

use std::net::IpAddr;

use ipnet::IpNet;
use itertools::iproduct;

use super::location::Location;
use crate::cli::import::plan::Rule;
use crate::cli::import::{Impact, filters};

/// The filters from which `limit-allowlist` exempts.
const LIMITS: [&str; 2] = ["RateLimit", "ConcurrencyLimit"];

/// Limits a location's rules, of which the last takes all of its requests, to the allowed addresses.
pub fn restricted<'a>(location: &Location<'a>, rules: Vec<Rule<'a>>) -> Vec<Rule<'a>> {
    let denied = ranges(location, ["denylist-source-range", "blacklist-source-range"], Impact::AccessControl);
    let allowed = ranges(location, ["allowlist-source-range", "whitelist-source-range"], Impact::AccessControl);
    let unlimited = ranges(location, ["limit-allowlist", "limit-whitelist"], Impact::Difference);
    // NGINX redirects before it checks access.
    let Some(last) = rules.last().filter(|last| !last.action.redirects()) else { return rules };
    let denial = [Rule { action: last.action.answering(Some(filters::status(403))), ..last.clone() }];
    let is_either = last.action.has_filter("ExternalAuth") && location.annotation("satisfy").text() == Some("any");
    let (for_allowed, for_others) =
        if is_either { (without(&["ExternalAuth"], &rules), &rules[..]) } else { (rules.clone(), &denial[..]) };

    let mut all = Vec::new();
    // No sources stand for all.
    let mut add = |rules: &[Rule<'a>], sources: &[IpNet]| {
        let exempt = if sources.is_empty() { unlimited.clone() } else { common(sources, &unlimited) };
        if !exempt.is_empty() && rules.iter().any(|rule| LIMITS.iter().any(|kind| rule.action.has_filter(kind))) {
            all.extend(from(&exempt, &without(&LIMITS, rules)));
        }
        all.extend(from(sources, rules));
    };
    if !denied.is_empty() {
        add(for_others, &denied);
    }
    if allowed.is_empty() {
        add(&rules, &[]);
    } else {
        add(&for_allowed, &allowed);
        add(for_others, &[]);
    }
    all
}

fn from<'a>(sources: &[IpNet], rules: &[Rule<'a>]) -> Vec<Rule<'a>> {
    let mut rules = rules.to_vec();
    for rule in &mut rules {
        rule.selector.sources = sources.iter().map(IpNet::to_string).collect();
    }
    rules
}

fn without<'a>(kinds: &[&str], rules: &[Rule<'a>]) -> Vec<Rule<'a>> {
    let mut rules = rules.to_vec();
    for rule in &mut rules {
        rule.action.filters.retain(|filter| kinds.iter().all(|kind| filter["type"] != *kind));
    }
    rules
}

/// The addresses that are in both lists. Of two ranges that overlap, one holds the other.
fn common(these: &[IpNet], those: &[IpNet]) -> Vec<IpNet> {
    let overlapping = iproduct!(these, those).filter(|(one, two)| one.contains(*two) || two.contains(*one));
    overlapping.map(|(one, two)| if one.contains(two) { *two } else { *one }).collect()
}

/// From the first of two annotations that is given. `impact` is that of losing it.
fn ranges(location: &Location<'_>, names: [&str; 2], impact: Impact) -> Vec<IpNet> {
    let fields = names.map(|name| location.annotation(name));
    let Some((field, text)) = fields.iter().find_map(|field| Some((field, field.text()?))) else { return Vec::new() };
    let parse = |text: &str| text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
    let parsed = text.split(',').map(str::trim).filter(|text| !text.is_empty()).map(parse);
    let parsed: Option<Vec<_>> = parsed.map(|range| Some(range?.trunc())).collect();
    let ranges = parsed.unwrap_or_default();
    if ranges.is_empty() {
        field.report(impact, "not carried over, as it is not a list of CIDRs");
    }
    ranges
}
