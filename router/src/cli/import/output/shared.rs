//! A Gateway that is imported apart from its routes. They attach to every listener that admits them, so its listeners
//! alone must say which hosts, ports and namespaces are served.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::listeners::{self, Listener};
use crate::cli::import::field::Manifest;
use crate::cli::import::filters;
use crate::cli::import::plan::{self, ANY_NAMESPACE, SharedGateway, SharedHost};
use crate::config::resources::Kind;

pub fn objects(&SharedGateway { manifest, ref hosts }: &SharedGateway<'_>) -> Vec<Value> {
    let Manifest { namespace, name, .. } = manifest;
    let listeners = listeners::of_shared(hosts);
    let mut serving = Vec::new();
    let mut redirecting = Vec::new();
    for (listener, mut written) in listeners.iter().zip(listeners::to_json(&listeners, namespace)) {
        let takers = takers(hosts, listener);
        if takers.iter().any(|host| host.redirects) {
            report_redirected(&takers, listener);
            redirecting.push(written);
        } else {
            let namespaces: BTreeSet<_> = takers.iter().filter_map(|host| host.namespace).map(str::to_owned).collect();
            // The default is the Gateway's own namespace, which whoever applies it may yet choose.
            if !namespaces.iter().eq([namespace]) {
                written["allowedRoutes"] = listeners::allowed_routes(&namespaces);
            }
            serving.push(written);
        }
    }
    if serving.is_empty() {
        manifest.get("spec").warn("not imported: no server takes HTTP routes; import it with its VirtualServices");
        return Vec::new();
    }
    let mut spec = json!({"gatewayClassName": "nodeway", "listeners": serving});
    let mut others = listeners::grants(&listeners, manifest, namespace, name);
    if !redirecting.is_empty() {
        spec["allowedListeners"] = json!({"namespaces": {"from": "Same"}});
        others.extend(redirects(manifest, redirecting));
    }
    [plan::object(Kind::Gateway, manifest, namespace, name, spec)].into_iter().chain(others).collect()
}

/// The hosts whose routes get a listener's requests. SNI chooses one server, but plain HTTP goes by all of a port's.
fn takers<'h, 'a>(hosts: &'h [SharedHost<'a>], listener: &Listener<'a>) -> Vec<&'h SharedHost<'a>> {
    let is_plain = listener.certificate.is_none();
    let on_port = hosts.iter().filter(|host| host.port == listener.port && host.certificate.is_none() == is_plain);
    let own: Vec<_> = on_port.clone().filter(|host| host.hostname == listener.hostname).collect();
    let is_wider = |host: &&SharedHost<'a>| plan::covers(&host.hostname, &listener.hostname);
    let is_chosen = |host: &&SharedHost<'a>| is_plain || own.iter().any(|it| it.origin.is_within(&host.origin));
    on_port.filter(is_wider).filter(is_chosen).chain(own.iter().copied()).collect()
}

/// Where one server redirects and another does not, the routes decide, unless the redirect is for just this host and
/// for all of them.
fn report_redirected(takers: &[&SharedHost<'_>], listener: &Listener<'_>) {
    let always_wins = |host: &&SharedHost<'_>| {
        host.redirects && host.hostname == listener.hostname && host.namespace == Some(ANY_NAMESPACE)
    };
    if takers.iter().any(always_wins) {
        return;
    }
    let name = plan::host_or_any(&listener.hostname);
    for host in takers {
        if !host.redirects {
            host.origin.warn(format!("another server redirects {name} to HTTPS, and now does so for all routes"));
        } else if host.namespace != Some(ANY_NAMESPACE) {
            host.origin.note(format!("{name} is redirected even where no route has it, which was a 404"));
        }
    }
}

/// The listeners go in a ListenerSet, since no route of the Gateway attaches to that and can win over the redirect.
fn redirects(gateway: &Manifest<'_>, listeners: Vec<Value>) -> [Value; 2] {
    let name = format!("{:.240}-redirect", gateway.name);
    let set = json!({"parentRef": {"name": gateway.name}, "listeners": listeners});
    let route = json!({
        "parentRefs": [{"kind": Kind::ListenerSet.name(), "name": name}],
        "rules": [{"filters": [filters::to_https(301)]}],
    });
    [(Kind::ListenerSet, set), (Kind::HttpRoute, route)]
        .map(|(kind, spec)| plan::object(kind, gateway, &gateway.namespace, &name, spec))
}
