//! Which ports a host's rules are served on, and the redirects from HTTP to HTTPS.

use itertools::Itertools;

use crate::cli::import::field::Field;
use crate::cli::import::filters;
use crate::cli::import::plan::{self, Parent, Rule, Stream, VirtualHost};
use crate::cli::import::selector::{Path, Place, Selector, Test};

/// Without `--with-gateway`: says what the user's own Gateway must have.
pub fn fit_to_own_gateway(virtual_hosts: &mut [VirtualHost<'_>], streams: &[Stream<'_>]) {
    // Hosts that only had plain HTTP can be served on whichever ports that Gateway has.
    let is_plain = |vhost: &VirtualHost<'_>| {
        let mut filters = vhost.rules.iter().flat_map(|rule| &rule.action.filters);
        vhost.parent == Parent::Gateway(Some(80))
            && vhost.certificate.is_none()
            && !filters.any(|filter| filter["requestRedirect"]["scheme"] == "https")
    };
    let has_port = |vhost: &VirtualHost<'_>| matches!(vhost.parent, Parent::Gateway(Some(_)));
    if virtual_hosts.iter().all(|vhost| !has_port(vhost) || is_plain(vhost)) {
        for vhost in virtual_hosts.iter_mut().filter(|vhost| has_port(vhost)) {
            vhost.parent = Parent::Gateway(None);
        }
    }
    for vhost in virtual_hosts {
        let redirect = vhost.rules.iter().find(|rule| rule.action.to_https.is_some());
        match (&vhost.parent, &vhost.certificate, redirect) {
            (Parent::Gateway(Some(port)), Some(certificate), _) => certificate.origin.warn(format!(
                "not carried over; add --with-gateway, or give your Gateway an HTTPS listener with this certificate on \
                 port {port}"
            )),
            (Parent::Gateway(Some(port)), None, _) => {
                vhost.origin.note(format!("its routes are for your Gateway's HTTP listener on port {port}"));
            }
            (_, Some(certificate), _) => certificate.origin.warn(
                "not carried over; add --with-gateway, or give your Gateway an HTTPS listener with this certificate. \
                 On its HTTP listeners these routes are served too, with no redirect to HTTPS",
            ),
            (_, None, Some(rule)) => cause(rule).warn("its redirect to HTTPS is not carried over; add --with-gateway"),
            (_, None, None) => {}
        }
    }
    for Stream { origin, port, server_name, .. } in streams {
        let protocol = if server_name.is_some() { "TLS" } else { "TCP" };
        origin.warn(format!("add --with-gateway, or give your Gateway a {protocol} listener on port {port}"));
    }
}

/// The setting for which a rule redirects to HTTPS although its host has no certificate.
fn cause<'a>(rule: &Rule<'a>) -> Field<'a> {
    let forced = rule.owner.annotations().get("nginx.ingress.kubernetes.io/force-ssl-redirect");
    if forced.exists() { forced } else { rule.owner.get("spec").get("tls") }
}

/// Gives a host that redirects to HTTPS its own rules on each port.
pub fn split_by_scheme(vhost: VirtualHost<'_>) -> Vec<VirtualHost<'_>> {
    let Some(first) = vhost.rules.iter().find(|rule| rule.action.to_https.is_some()) else { return vec![vhost] };
    let mut redirects: Vec<_> = vhost.rules.iter().map(redirect).collect();
    let filters_of = |redirect: &Option<Rule<'_>>| redirect.as_ref().map(|rule| rule.action.filters.clone());
    // If all redirect alike, one rule does it for the whole host.
    if redirects.iter().map(filters_of).all_equal() {
        redirects.truncate(1);
        for rule in redirects.iter_mut().flatten() {
            rule.selector = vhost.exclusive.clone().unwrap_or(Selector::new(Path::any()));
        }
    }
    let mut plain = Vec::new();
    let mut redirects = redirects.into_iter();
    for rule in &vhost.rules {
        if let Some(mut redirect) = redirects.next().flatten() {
            // Without a certificate here, TLS may end at a load balancer in front, which says so in a header.
            if vhost.certificate.is_none() {
                redirect.selector.add(Place::Header, "x-forwarded-proto", Test::OneOf(vec!["https".to_owned()]), true);
            }
            plain.push(redirect);
        }
        if rule.action.to_https.is_none() || vhost.certificate.is_none() {
            plain.push(rule.clone());
        }
    }
    if vhost.certificate.is_none() {
        cause(first).warn(format!(
            "plain HTTP is redirected to HTTPS, where no listener serves {}, as it has no certificate; give it \
             one (for an Ingress, --default-certificate does), unless a load balancer ends TLS and sends `X-Forwarded-Proto: https`",
            plan::host_or_any(&vhost.host)
        ));
        return vec![VirtualHost { rules: plain, ..vhost }];
    }
    let on_port = |port| VirtualHost { parent: Parent::Gateway(Some(port)), ..vhost.clone() };
    vec![on_port(443), VirtualHost { rules: plain, certificate: None, ..on_port(80) }]
}

fn redirect<'a>(rule: &Rule<'a>) -> Option<Rule<'a>> {
    let filter = filters::to_https(rule.action.to_https?);
    Some(Rule { action: rule.action.answering(Some(filter)), ..rule.clone() })
}
