//! Makes the rules refuse requests whose access control is not carried over.

use super::input::Input;
use super::plan::{Rule, VirtualHost};
use super::selector::Path;

/// The lists whose entries are rules. A guard within one entry guards that entry alone.
const RULE_LISTS: [&str; 3] = ["spec.routes[", "spec.subroutes[", "spec.http["];
/// ingress-nginx applies these annotations of any Ingress to all paths of its hosts.
const FOR_WHOLE_HOST: [&str; 2] = ["/server-snippet", "/auth-tls-"];

/// To be called once every field has been read or reported.
pub fn refuse_guarded(virtual_hosts: &mut [VirtualHost<'_>], input: &Input<'_>) {
    for vhost in virtual_hosts {
        let mut of_owners = vhost.rules.iter().flat_map(|rule| rule.owner.guards());
        let is_for_host = |guard: String| FOR_WHOLE_HOST.iter().any(|name| guard.contains(name));
        let mut of_certificate = vhost.certificate.iter().filter(|it| it.origin.manifest.kind == "Gateway");
        let whole_host = of_owners.any(is_for_host) || of_certificate.any(|it| !it.origin.manifest.guards().is_empty());
        for rule in &mut vhost.rules {
            if whole_host || input.guards_all_of(rule.owner) || is_guarded(rule) {
                rule.action.refuse();
            }
        }
    }
}

fn is_guarded(rule: &Rule<'_>) -> bool {
    let applies = |guard: &String| match guard.split_inclusive(']').next() {
        Some(entry) if RULE_LISTS.iter().any(|list| entry.starts_with(list)) => rule.origin.path.starts_with(entry),
        _ => true,
    };
    // Which of its owner's entries led to another object's rule is not recorded, so any of them counts.
    let by_owner = !rule.owner.is(rule.origin.manifest) && !rule.owner.guards().is_empty();
    by_owner || rule.origin.manifest.guards().iter().any(applies)
}

/// Keeps a rule that refuses requests although one of its conditions cannot be expressed, by dropping that condition.
/// Without the rule, its requests would reach a later one.
pub fn widen(rule: &mut Rule<'_>) {
    let Some((field, why)) = rule.selector.unsupported.take() else { return };
    let message = format!("{why}; the rule refuses its requests, and without this condition it refuses others too");
    field.as_ref().unwrap_or(&rule.origin).note(message);
    if field.is_none() || rule.selector.path == Path::Regex(String::new()) {
        rule.selector = super::selector::Selector::new(Path::any());
    }
    rule.selector.methods.take_if(|methods| methods.is_empty());
}
