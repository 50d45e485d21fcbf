//! An Ingress's certificates, its redirect to HTTPS, and TLS to its backends.

use super::location::Location;
use crate::cli::import::field::Manifest;
use crate::cli::import::input::Input;
use crate::cli::import::plan::{self, Certificate, Rule};
use crate::protocol::hostname_matches;

/// The certificate of the oldest Ingress that names the host, else that of a wildcard. An entry with no hosts is for those of its
/// own Ingress.
pub fn certificate<'a>(input: &'a Input<'a>, host: &str) -> Option<Certificate<'a>> {
    let entries = input.all("Ingress").flat_map(|ingress| ingress.get("spec").get("tls").items());
    let fitting =
        entries.filter(|entry| entry.get("secretName").peek().is_some_and(|name| !name.is_empty())).flat_map(|entry| {
            let mut hosts = entry.get("hosts").items();
            if hosts.is_empty() {
                hosts = entry.manifest.get("spec").get("rules").items().iter().map(|rule| rule.get("host")).collect();
            }
            let names = hosts.into_iter().map(|name| name.peek().unwrap_or_default().to_ascii_lowercase());
            names.filter(|name| name == host || hostname_matches(name, host)).map(move |name| (name, entry.clone()))
        });
    let (name, entry) = fitting.min_by_key(|(name, _)| name != host)?;
    Certificate::new(&name, &entry.get("secretName"))
}

/// An entry with a Secret has been used, or is for a host that has no rule. One without stands for the controller's own
/// default certificate.
pub fn skip_entries<'a>(ingress: &'a Manifest<'a>) {
    for entry in ingress.get("spec").get("tls").items() {
        match entry.get("secretName").text() {
            Some(_) => entry.get("hosts").skip(),
            None => entry.report_dropped("not carried over: it names no Secret, and there is no default certificate"),
        }
    }
}

/// The status with which a location sends plain HTTP to HTTPS.
pub fn redirect(location: &Location<'_>, has_certificate: bool) -> Option<u16> {
    let [usual, forced] = ["ssl-redirect", "force-ssl-redirect"].map(|name| location.annotation(name).flag());
    (forced == Some(true) || has_certificate && usual != Some(false)).then_some(308)
}

/// Adds the BackendTLSPolicies for a rule, or makes it refuse if its backends speak what cannot be sent.
pub fn to_backends(location: &Location<'_>, rule: &mut Rule<'_>) {
    let [protocol, passthrough] = ["backend-protocol", "ssl-passthrough"].map(|name| location.annotation(name));
    let named = protocol.peek().unwrap_or_default().trim().to_ascii_uppercase();
    if passthrough.is_true() {
        passthrough.note("not carried over: TLS always ends at the Gateway, which needs the host's certificate");
    } else if matches!(&*named, "FCGI" | "AJP") {
        protocol.report_dropped("not carried over: backends must speak HTTP, so the rule answers 500");
        return rule.action.refuse();
    } else if !matches!(&*named, "HTTPS" | "GRPCS") {
        return;
    }
    protocol.skip();
    let [name, secret] = ["name", "secret"].map(|name| location.annotation(&format!("proxy-ssl-{name}")));
    let (Some(hostname), Some(authorities)) = (name.peek().filter(|name| !name.contains('$')), secret.peek()) else {
        (if protocol.exists() { protocol } else { passthrough }).note(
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
