//! Makes each host's rules decide alone, where Gateway API would let a wider host's rules take what they miss.

use super::filters;
use super::order::MatchScope;
use super::plan::{Action, Rule, VirtualHost};
use crate::protocol::hostname_matches;

/// Ends a host's rules with a 404 if, and only if, its unmatched requests would reach a wider host's rules.
pub fn end_with_not_found(virtual_hosts: &mut [VirtualHost<'_>]) {
    for vhost in virtual_hosts.iter_mut().filter(|vhost| vhost.exclusive.is_some()) {
        vhost.rules.pop_if(|rule| rule.is_not_found());
    }
    let is_wide = |vhost: &&VirtualHost<'_>| vhost.host.is_empty() || vhost.host.starts_with('*');
    let wide = virtual_hosts.iter().filter(is_wide).filter(|vhost| !vhost.rules.is_empty());
    let wide: Vec<_> = wide.map(|vhost| (vhost.host.clone(), vhost.parent.clone())).collect();
    for vhost in virtual_hosts {
        let Some(exclusive) = &vhost.exclusive else { continue };
        let has_wider = wide.iter().any(|(host, parent)| {
            let covers = host.is_empty() || hostname_matches(host, &vhost.host);
            *host != vhost.host && covers && parent.shares_listener(&vhost.parent)
        });
        let all = MatchScope::of(exclusive);
        if has_wider && !vhost.rules.iter().any(|rule| MatchScope::of(&rule.selector).covers(&all)) {
            let action = Action::answer(Some(filters::status(404)));
            let origin = vhost.origin.clone();
            vhost.rules.push(Rule { owner: origin.manifest, origin, selector: exclusive.clone(), action });
        }
    }
}
