//! An Ingress's certificates, its redirect to HTTPS, TLS passthrough, and TLS to its backends.

use super::location::{Location, PREFIX, Role, annotation};
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::input::Input;
use crate::cli::import::plan::{self, Certificate, Parent, Rule, Stream, VirtualHost, covers};
use crate::cli::import::selector::Path;
use crate::cli::import::{Impact, filters};
use crate::protocol::hostname_matches;

pub fn entries<'a>(ingress: &'a Manifest<'a>) -> Vec<Field<'a>> {
    ingress.get("spec").get("tls").items()
}

fn has_secret(entry: &Field<'_>) -> bool {
    entry.get("secretName").peek().is_some_and(|name| !name.is_empty())
}

/// The main Ingresses that have a rule for this very host.
fn ingresses_of<'a>(input: &'a Input<'a>, host: &str) -> Vec<&'a Manifest<'a>> {
    let is_for_host = |rule: &Field<'_>| rule.get("host").peek().is_some_and(|own| own.eq_ignore_ascii_case(host));
    let mains = input.all("Ingress").filter(|ingress| !annotation(ingress, "canary").is_true());
    mains.filter(|ingress| ingress.get("spec").get("rules").items().iter().any(is_for_host)).collect()
}

/// Whether ingress-nginx has a certificate for a host, if only its default one, and so redirects to HTTPS.
pub fn is_configured<'a>(input: &'a Input<'a>, host: &str) -> bool {
    let wildcard = format!("*.{}", host.split_once('.').map_or("", |(_, domain)| domain));
    let ingresses = [host, wildcard.as_str()].map(|name| ingresses_of(input, name));
    !host.is_empty() && ingresses.iter().flatten().any(|ingress| !entries(ingress).is_empty())
}

/// The certificate of the oldest Ingress that names the host, else that of a wildcard. An entry with no hosts is for those of its
/// own Ingress.
pub fn certificate<'a>(input: &'a Input<'a>, host: &str) -> Option<Certificate<'a>> {
    let fitting = input.all("Ingress").flat_map(entries).filter(has_secret).flat_map(|entry| {
        let mut hosts = entry.get("hosts").items();
        if hosts.is_empty() {
            hosts = entry.manifest.get("spec").get("rules").items().iter().map(|rule| rule.get("host")).collect();
        }
        let names = hosts.into_iter().map(|name| name.peek().unwrap_or_default().to_ascii_lowercase());
        names.filter(|name| hostname_matches(name, host)).map(move |name| (name, entry.clone()))
    });
    if let Some((name, entry)) = fitting.min_by_key(|(name, _)| name != host) {
        return Certificate::new(&name, &entry.get("secretName"));
    }
    let own: Vec<_> = ingresses_of(input, host).into_iter().flat_map(entries).collect();
    let is_named = own.iter().any(|entry| entry.get("hosts").items().iter().any(|name| name.peek() == Some(host)));
    let secret = own.iter().find(|entry| has_secret(entry) && !is_named)?.get("secretName");
    secret.warn(format!(
        "is assumed to be valid for {host}, which no entry names; if it is not, ingress-nginx showed its default \
         certificate"
    ));
    Certificate::new(host, &secret)
}

/// Gives `default` to the hosts that have no certificate, and a listener to each name that has one but no rule.
pub fn add_certificates<'a>(all: &mut Vec<VirtualHost<'a>>, input: &'a Input<'a>, default: Option<&(String, String)>) {
    if let Some((namespace, secret)) = default {
        for vhost in all.iter_mut().filter(|vhost| vhost.parent == Parent::Gateway(None)) {
            vhost.certificate.get_or_insert(Certificate {
                hostname: String::new(),
                namespace: namespace.clone(),
                secret: secret.clone(),
                origin: vhost.origin.clone(),
            });
        }
    }
    for entry in input.all("Ingress").flat_map(entries) {
        let names = entry.get("hosts").texts();
        let secret = entry.get("secretName");
        let is_passed_through = annotation(entry.manifest, "ssl-passthrough").is_true();
        if secret.text().is_none() && default.is_none() && !is_passed_through {
            entry.report_dropped(
                "not carried over: it names no Secret; give the controller's with --default-certificate",
            );
        }
        for certificate in names.iter().filter_map(|name| Certificate::new(name, &secret)) {
            let name = &certificate.hostname;
            let has_name = |vhost: &VirtualHost<'_>| vhost.certificate.as_ref().is_some_and(|it| it.hostname == *name);
            if all.iter().any(|vhost| vhost.host == *name || has_name(vhost)) {
                continue;
            }
            if all.iter().any(|vhost| covers(&vhost.host, name)) {
                let vhost = VirtualHost::new(name, entry.clone(), Vec::new());
                all.push(VirtualHost { exclusive: None, certificate: Some(certificate), ..vhost });
            } else {
                entry.note(format!("no rule is for {name}, so it gets no listener"));
            }
        }
    }
}

/// The status with which a location sends plain HTTP to HTTPS.
pub fn redirect(location: &Location<'_>, has_certificate: bool) -> Option<u16> {
    let [usual, forced] = ["ssl-redirect", "force-ssl-redirect"].map(|name| location.annotation(name).flag());
    let is_wanted = forced == Some(true) || has_certificate && usual != Some(false);
    (is_wanted && !location.is_acme_challenge()).then_some(308)
}

/// With `ssl-passthrough`, a host's TLS connections go to the backend of its path `/`. Also gives its plain HTTP.
pub fn passthrough<'a>(server: &[Location<'a>], input: &'a Input<'a>) -> Option<(VirtualHost<'a>, Stream<'a>)> {
    let origin = server.iter().map(|location| location.annotation("ssl-passthrough")).find(Field::is_true)?;
    let root = server.iter().find(|it| it.path == "/" && it.role != Role::NotFound);
    let Some(root) = root.filter(|root| !root.host.is_empty() && !root.host.starts_with('*')) else {
        origin.note("ingress-nginx ignores it, as it passes through only for an exact host with the path /");
        return None;
    };
    let has_tls = is_configured(input, &root.host);
    for location in server {
        if redirect(location, has_tls).is_none() {
            origin.warn(
                "plain HTTP is now redirected to HTTPS, where ingress-nginx passed it on; add force-ssl-redirect",
            );
        }
        for (key, field) in location.ingress().annotations().entries() {
            // An access control did apply, if the controller was not started with --enable-ssl-passthrough.
            if key.starts_with(PREFIX) && field.impact() != Impact::AccessControl {
                field.note_if_unused("has no effect on connections that are passed through");
            }
        }
    }
    let rule = Rule::answer(&root.origin, Path::any(), filters::to_https(308));
    let vhost = VirtualHost::new(&root.host, root.origin.clone(), vec![rule]);
    let stream = Stream {
        origin: root.origin.clone(),
        port: 443,
        server_name: Some(root.host.clone()),
        certificate: None,
        backends: Vec::from_iter(root.backend.clone()),
        objects: Vec::new(),
    };
    Some((VirtualHost { parent: Parent::Gateway(Some(80)), ..vhost }, stream))
}

/// Adds the BackendTLSPolicies for a rule, or makes it refuse if its backends speak what cannot be sent.
pub fn to_backends(location: &Location<'_>, rule: &mut Rule<'_>) {
    let protocol = location.annotation("backend-protocol");
    let named = protocol.peek().unwrap_or_default().trim().to_ascii_uppercase();
    if rule.action.backends.is_empty() {
        return protocol.skip();
    } else if matches!(&*named, "FCGI" | "AJP") {
        protocol.report_dropped("not carried over: backends must speak HTTP, so the rule answers 500");
        return rule.action.refuse();
    } else if !matches!(&*named, "HTTPS" | "GRPCS") {
        return;
    }
    protocol.skip();
    let [name, secret] = ["name", "secret"].map(|name| location.annotation(&format!("proxy-ssl-{name}")));
    let (Some(hostname), Some(authorities)) = (name.peek().filter(|name| !name.contains('$')), secret.peek()) else {
        protocol.warn(
            "the rule answers 500, because a BackendTLSPolicy needs the name on the backend's certificate and its \
             authority; give them as proxy-ssl-name and proxy-ssl-secret",
        );
        return rule.action.refuse();
    };
    let config_map = authorities.rsplit('/').next().unwrap_or_default();
    secret.report_dropped(format!(
        "requests fail until you copy its ca.crt to a ConfigMap {config_map} beside the Service; if the backend wants \
         a client certificate, name the Secret in the Gateway's tls.backend"
    ));
    name.skip();
    location.annotation("proxy-ssl-verify").skip_if_any(&["on"]);
    location.annotation("proxy-ssl-server-name").skip_if_any(&["on"]);
    let policies = rule.action.backends.iter().map(|it| plan::tls_policy(rule.owner, it, hostname, Some(config_map)));
    rule.action.objects.extend(policies);
}
