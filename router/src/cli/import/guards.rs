//! Makes the rules refuse requests whose access control is not carried over.

use super::field::Field;
use super::input::Input;
use super::plan::{Certificate, Rule, SharedGateway, Stream, VirtualHost};
use super::selector::Path;

/// The lists whose entries are rules or servers. A guard within one entry guards that entry alone.
const RULE_LISTS: [&str; 4] = ["spec.routes[", "spec.subroutes[", "spec.http[", "spec.servers["];
/// ingress-nginx applies these annotations of any Ingress to all paths of its hosts.
const FOR_WHOLE_HOST: [&str; 2] = ["/server-snippet", "/auth-tls-"];

/// To be called once every field has been read or reported.
pub fn refuse_guarded(virtual_hosts: &mut [VirtualHost<'_>], streams: &mut Vec<Stream<'_>>, input: &Input<'_>) {
    streams.retain(|stream| {
        let owner = stream.origin.manifest;
        owner.guards().is_empty() && !input.guards_all_of(owner) && !stream.certificate.iter().any(checks_clients)
    });
    for vhost in virtual_hosts {
        let mut of_owners = vhost.rules.iter().flat_map(|rule| rule.owner.guards());
        let is_for_host = |guard: String| FOR_WHOLE_HOST.iter().any(|name| guard.contains(name));
        let whole_host = of_owners.any(is_for_host) || vhost.certificate.iter().any(checks_clients);
        // The only rules of Istio's Gateway are its redirects to HTTPS.
        for rule in vhost.rules.iter_mut().filter(|rule| rule.owner.kind != "Gateway") {
            if whole_host || input.guards_all_of(rule.owner) || is_guarded(rule) {
                rule.action.refuse();
            }
        }
    }
}

/// The routes of a shared Gateway are not at hand, so a guarded listener admits none.
pub fn close_guarded(gateway: &mut SharedGateway<'_>, input: &Input<'_>) {
    let guards_all = input.guards_all_of(gateway.manifest);
    let guarded = gateway.hosts.iter().filter(|host| guards_all || host.certificate.iter().any(checks_clients));
    let guarded: Vec<_> = guarded.map(|host| (host.port, host.hostname.clone())).collect();
    for host in gateway.hosts.iter_mut().filter(|host| !host.redirects) {
        if guarded.contains(&(host.port, host.hostname.clone())) {
            host.origin.warn("its listeners admit no routes, since an access control is not carried over");
            host.namespace = None;
        }
    }
}

pub fn checks_clients(certificate: &Certificate<'_>) -> bool {
    let Field { manifest, path, .. } = &certificate.origin;
    manifest.kind == "Gateway" && manifest.guards().iter().any(|guard| applies(guard, path))
}

fn applies(guard: &str, path: &str) -> bool {
    match guard.split_inclusive(']').next() {
        Some(entry) if RULE_LISTS.iter().any(|list| entry.starts_with(list)) => path.starts_with(entry),
        _ => true,
    }
}

fn is_guarded(rule: &Rule<'_>) -> bool {
    // Which of its owner's entries led to another object's rule is not recorded, so any of them counts.
    let by_owner = !rule.owner.is(rule.origin.manifest) && !rule.owner.guards().is_empty();
    by_owner || rule.origin.manifest.guards().iter().any(|guard| applies(guard, &rule.origin.path))
}

/// Keeps a rule that refuses some or all requests although one of its conditions cannot be expressed, by dropping that condition.
/// Without the rule, its requests would reach a later one.
pub fn widen(rule: &mut Rule<'_>) {
    let Some((field, why)) = rule.selector.unsupported.take() else { return };
    if !rule.action.answers_error() {
        rule.action.refuse();
    }
    let message = format!("{why}; the rule refuses its requests, and without this condition it refuses others too");
    field.as_ref().unwrap_or(&rule.origin).warn(message);
    if field.is_none() || rule.selector.path == Path::Regex(String::new()) {
        rule.selector = super::selector::Selector::new(Path::any());
    }
    rule.selector.methods.take_if(|methods| methods.is_empty());
}
