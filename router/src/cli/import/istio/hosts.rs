//! Joins the VirtualServices of each host as Istio does, and adds the servers' redirects to HTTPS.

use super::gateway::{self, Server};
use crate::cli::import::plan::{self, Parent, Rule, Stream, VirtualHost, covers};
use crate::cli::import::selector::Path;
use crate::cli::import::{filters, guards};

/// At a gateway they are joined in order, with the rules that take everything last. In the mesh the first wins.
pub fn merged(virtual_hosts: Vec<VirtualHost<'_>>) -> Vec<VirtualHost<'_>> {
    let mut all: Vec<VirtualHost<'_>> = Vec::new();
    for mut vhost in virtual_hosts {
        let is_same = |other: &&mut VirtualHost<'_>| (&other.parent, &other.host) == (&vhost.parent, &vhost.host);
        match all.iter_mut().find(is_same) {
            Some(first) if first.certificate.is_some() != vhost.certificate.is_some() => {
                vhost.origin.warn(format!("not imported: {} has another protocol on this port", first.origin.manifest));
            }
            Some(first) if vhost.parent.is_gateway() => {
                // A server that asks for client certificates guards the host, whichever other one has it too.
                if vhost.certificate.as_ref().is_some_and(guards::checks_clients) {
                    first.certificate = vhost.certificate;
                }
                // One VirtualService may reach a port through several servers.
                vhost.rules.retain(|new| !first.rules.iter().any(|old| is_same_rule(old, new)));
                first.rules.extend(vhost.rules);
                first.rules.sort_by_key(takes_everything);
            }
            Some(first) if first.origin.manifest.is(vhost.origin.manifest) => {}
            Some(first) => {
                vhost.origin.warn(format!("not imported: Istio uses only {} for this host", first.origin.manifest))
            }
            None => all.push(vhost),
        }
    }
    all
}

/// SNI chooses the most specific HTTPS server, so the routes of a wider one do not get its host.
pub fn keep_for_server<'a>(all: &mut Vec<VirtualHost<'a>>, server: &Server<'a>, served: &str) {
    let parent = Parent::Gateway(server.port);
    let is_of_wider = |vhost: &VirtualHost<'a>| {
        let of_other = vhost.certificate.as_ref().filter(|it| !it.origin.is_within(&server.field));
        vhost.parent == parent && of_other.is_some_and(|it| it.hostname != served && covers(&it.hostname, served))
    };
    let lost: Vec<_> = all.extract_if(.., |vhost| is_of_wider(vhost) && covers(served, &vhost.host)).collect();
    let has = |all: &[VirtualHost<'a>], host: &str| all.iter().any(|it| it.parent == parent && it.host == host);
    for vhost in lost.iter().filter(|vhost| !has(all, &vhost.host)) {
        vhost.origin.note(format!("is not served over HTTPS, where {} has the name", server.field));
    }
    if !has(all, served) && all.iter().any(|vhost| is_of_wider(vhost) && covers(&vhost.host, served)) {
        let unrouted = VirtualHost::new(served, server.field.clone(), Vec::new());
        all.push(VirtualHost { parent, certificate: server.certificate(served), ..unrouted });
    }
}

fn is_same_rule(one: &Rule<'_>, two: &Rule<'_>) -> bool {
    one.owner.is(two.owner) && one.origin.path == two.origin.path && one.selector.to_json() == two.selector.to_json()
}

fn takes_everything(Rule { selector, .. }: &Rule<'_>) -> bool {
    selector.path == Path::any()
        && selector.checks.is_empty()
        && selector.methods.is_none()
        && selector.unsupported.is_none()
}

/// Makes a server answer 301 for a name, whatever routes that has on its port.
pub fn redirect<'a>(all: &mut Vec<VirtualHost<'a>>, server: &Server<'a>, name: &str, streams: &[Stream<'_>]) {
    let origin = server.field.get("tls").get("httpsRedirect");
    let parent = Parent::Gateway(server.port);
    let on_443 = all.iter().filter(|vhost| vhost.parent == Parent::Gateway(Some(443))).map(|vhost| vhost.host.as_str());
    let passed = streams.iter().filter(|stream| stream.port == 443).map(|it| it.server_name.as_deref().unwrap_or(""));
    let is_served = on_443.chain(passed).any(|host| gateway::narrower(host, name).is_some());
    if !is_served && all.iter().any(|it| it.parent == parent && it.host == name && it.origin.manifest.kind != "Gateway")
    {
        origin.warn(format!(
            "no server on port 443 has {}; if a load balancer ends TLS and uses this port, the redirect loops",
            plan::host_or_any(name)
        ));
    }
    all.retain(|vhost| (&vhost.parent, vhost.host.as_str()) != (&parent, name));
    let rule = Rule::answer(&origin, Path::any(), filters::to_https(301));
    all.push(VirtualHost { parent, ..VirtualHost::new(name, origin, vec![rule]) });
}
