//! The hosts and certificates of Istio's Gateways.

use serde_json::Value;

use crate::cli::import::Impact;
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::input::Input;
use crate::cli::import::plan::{Certificate, Parent, Rule, VirtualHost};
use crate::cli::import::selector::Path;
use crate::protocol::hostname_matches;

pub struct Edge<'a> {
    input: &'a Input<'a>,
    /// The selector of the first Gateway that was used.
    selector: Option<&'a Value>,
}

impl<'a> Edge<'a> {
    pub fn new(input: &'a Input<'a>) -> Self {
        for gateway in input.all("Gateway") {
            read_ports(gateway);
        }
        Self { input, selector: None }
    }

    /// One for each name that both the VirtualService's `host` and its Gateways take. A Gateway that is not in the
    /// input is assumed to take all.
    pub fn virtual_hosts(&mut self, host: &Field<'a>, gateways: &[&str], rules: &[Rule<'a>]) -> Vec<VirtualHost<'a>> {
        let own = host.peek().unwrap_or_default().to_ascii_lowercase();
        let mut names = Vec::new();
        let mut servers = Vec::new();
        for reference in gateways {
            let (namespace, name) = reference.split_once('/').unwrap_or((&host.manifest.namespace, reference));
            let Some(gateway) = self.input.find("Gateway", namespace, name) else {
                names.push(own.clone());
                continue;
            };
            self.report_other_selector(gateway);
            for server in gateway.get("spec").get("servers").items() {
                for served in server.get("hosts").texts() {
                    let served = served.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
                    if covers(&served, &own) {
                        names.push(own.clone());
                    } else if covers(&own, &served) {
                        names.push(served.clone());
                    }
                    servers.push((served, server.clone()));
                }
            }
        }
        names.sort_unstable();
        names.dedup();
        if names.is_empty() {
            host.note("not imported: none of its Gateways serves this host");
        }
        let vhost = |name: String| {
            let tls = || {
                servers.iter().filter(|(served, _)| covers(served, &name)).map(|(served, it)| (served, it.get("tls")))
            };
            let redirect = tls().any(|(_, tls)| tls.get("httpsRedirect").is_true()).then_some(301);
            let certificate = tls().find_map(|(served, tls)| certificate(any_to_empty(served), &tls));
            VirtualHost::new(any_to_empty(&name), host.clone(), rules.to_vec()).with_tls(certificate, redirect)
        };
        names.into_iter().map(vhost).collect()
    }

    fn report_other_selector(&mut self, gateway: &'a Manifest<'a>) {
        let selector = &gateway.json["spec"]["selector"];
        let first = *self.selector.get_or_insert(selector);
        if first != selector {
            let message = "two of Istio's gateways now share one Gateway; if one was private, import each separately";
            gateway.get("spec").get("selector").report(Impact::Exposure, message);
        }
    }
}

fn covers(wide: &str, name: &str) -> bool {
    wide == "*" || wide == name || hostname_matches(wide, name)
}

fn any_to_empty(host: &str) -> &str {
    if host == "*" { "" } else { host }
}

fn read_ports<'a>(gateway: &'a Manifest<'a>) {
    gateway.get("spec").get("selector").skip();
    for server in gateway.get("spec").get("servers").items() {
        let port = server.get("port");
        let tls = server.get("tls");
        server.skip_keys(&["name", "hosts"]);
        port.get("name").skip();
        port.get("protocol").skip_if_any(&["HTTP", "HTTP2", "GRPC", "HTTPS"]);
        // Istio's gateway pods listen on 8080 and 8443, behind a Service's 80 and 443.
        port.get("number").skip_if_any(&["80", "443", "8080", "8443"]);
        tls.get("mode").skip_if_any(&["SIMPLE"]);
        if is_mutual(&tls) {
            tls.get("mode").skip();
            tls.get("mode").report(Impact::AccessControl, "not carried over; give the Gateway a `tls.frontend`");
        }
    }
}

fn is_mutual(tls: &Field<'_>) -> bool {
    tls.get("mode").peek().is_some_and(|mode| mode.contains("MUTUAL"))
}

/// A server that asks for client certificates always has one, so that its hosts are found to be guarded.
fn certificate<'a>(hostname: &str, tls: &Field<'a>) -> Option<Certificate<'a>> {
    let Some(certificate) = Certificate::new(hostname, &tls.get("credentialName")) else {
        if !is_mutual(tls) {
            return None;
        }
        let secret = format!("{}-tls", tls.manifest.name);
        return Some(Certificate { secret, ..Certificate::new(hostname, &tls.get("mode"))? });
    };
    if certificate.namespace != "istio-system" {
        let Certificate { origin, namespace, .. } = &certificate;
        origin.note(format!("Istio reads this Secret beside its gateway pods; it must now be in {namespace}"));
    }
    Some(certificate)
}

/// Joins the VirtualServices of each host of a gateway as Istio does: in order, with the rules that take everything last.
pub fn merged(virtual_hosts: Vec<VirtualHost<'_>>) -> Vec<VirtualHost<'_>> {
    let mut all: Vec<VirtualHost<'_>> = Vec::new();
    for vhost in virtual_hosts {
        let is_same = |other: &&mut VirtualHost<'_>| (&other.parent, &other.host) == (&vhost.parent, &vhost.host);
        match all.iter_mut().find(is_same) {
            Some(first) if first.origin.manifest.is(vhost.origin.manifest) => {}
            Some(first) if matches!(vhost.parent, Parent::Gateway(_)) => {
                first.rules.extend(vhost.rules);
                first.rules.sort_by_key(|Rule { selector, .. }| {
                    selector.path == Path::any() && selector.checks.is_empty() && selector.methods.is_none()
                });
            }
            Some(first) => {
                vhost.origin.note(format!("not imported: Istio uses only {} for this host", first.origin.manifest))
            }
            None => all.push(vhost),
        }
    }
    all
}
