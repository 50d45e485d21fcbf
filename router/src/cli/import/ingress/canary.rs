//! ingress-nginx's canary: by header, then by cookie, then by weight.

use super::annotations;
use super::location::Location;
use crate::cli::import::field::Field;
use crate::cli::import::pattern::{self, Case};
use crate::cli::import::plan::Rule;
use crate::cli::import::selector::{Place, Test};

/// The rules that take the place of `main`.
pub fn rules<'a>(mut main: Rule<'a>, canaries: &[&Location<'a>]) -> Vec<Rule<'a>> {
    let Some((canary, others)) = canaries.split_first() else { return vec![main] };
    for other in others {
        other.origin.warn(format!(
            "not imported: ingress-nginx takes one canary for a path, and {} is first; for Tengine, add --tengine",
            canary.ingress()
        ));
    }
    main.action.session = main.action.session.take().or_else(|| annotations::hash(canary));

    let mut rules = Vec::new();
    let header = canary.annotation("canary-by-header");
    let cookie = canary.annotation("canary-by-cookie");
    let always_and_never = |field: &Field<'a>, place, name: &str| {
        let mut never = Rule { origin: field.clone(), ..main.clone() };
        never.selector.require(place, name, Test::equals("never", Case::Sensitive));
        let mut always = branch(&main, canary, field);
        always.selector.require(place, name, Test::equals("always", Case::Sensitive));
        [always, never]
    };
    if let Some(name) = header.text().map(header_name) {
        let value = canary.annotation("canary-by-header-value");
        let regex = canary.annotation("canary-by-header-pattern");
        let mut rule = branch(&main, canary, &header);
        if let Some(value) = value.text() {
            rule.selector.require(Place::Header, &name, Test::equals(value, Case::Sensitive));
            rules.push(rule);
        } else if let Some(source) = regex.text() {
            match pattern::search(source, Case::Sensitive) {
                Ok(pattern) => rule.selector.require(Place::Header, &name, Test::Regex(pattern)),
                Err(why) => rule.selector.mark_unsupported(&regex, why),
            }
            rules.push(rule);
        } else {
            rules.extend(always_and_never(&header, Place::Header, &name));
        }
    }
    if let Some(name) = cookie.text() {
        rules.extend(always_and_never(&cookie, Place::Cookie, name));
    }

    let is_sticky = main.action.session.as_ref().is_some_and(|session| session.get("persistence").is_some());
    if is_sticky && !rules.is_empty() {
        canary.annotation("canary").warn("its header and cookie now win over a session, where the session used to win");
    }
    let behavior = canary.annotation("affinity-canary-behavior");
    if behavior.text() == Some("legacy") && is_sticky {
        behavior.warn("not carried over: a session keeps its user on the canary too");
    }
    let total = canary.annotation("canary-weight-total").parse().unwrap_or(100).max(100);
    let weight = canary.annotation("canary-weight").parse().unwrap_or(0);
    // A canary that only a header or a cookie leads to has no weight, and ingress-nginx still keeps its users there.
    let keeps_users = is_sticky && weight == 0 && !rules.is_empty();
    if keeps_users && let Some(session) = &mut main.action.session {
        session["persistence"]["weights"] = "NewSessions".into();
    }
    if weight > 0 || is_sticky || rules.is_empty() {
        split(&mut main, &[(canary, weight)], total);
    }
    rules.push(main);
    rules
}

/// Converts underscores to dashes. NGINX's header variables treat the two alike, and NGINX drops headers with
/// underscores.
pub fn header_name(text: &str) -> String {
    text.replace('_', "-")
}

/// A copy of `main` that sends to the canary. The caller adds the condition.
pub fn branch<'a>(main: &Rule<'a>, canary: &Location<'a>, origin: &Field<'a>) -> Rule<'a> {
    let mut rule = Rule { origin: origin.clone(), ..main.clone() };
    rule.action.backends = Vec::from_iter(canary.backend.clone());
    rule
}

/// Gives each canary its weight out of `total`, and the main backend what is left.
pub fn split(main: &mut Rule<'_>, shares: &[(&Location<'_>, u32)], total: u32) {
    const MAX_WEIGHT: u32 = 1_000_000;
    let scaled = |weight: u32| weight.div_ceil(total.div_ceil(MAX_WEIGHT));
    let mut left = total;
    let mut backends = Vec::new();
    for (canary, weight) in shares {
        let weight = left.min(*weight);
        left -= weight;
        backends.extend(canary.backend.clone().map(|backend| backend.weighted(scaled(weight))));
    }
    for backend in &mut main.action.backends {
        backend.weight = Some(scaled(left));
    }
    main.action.backends.extend(backends);
}
