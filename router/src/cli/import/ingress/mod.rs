//! Ingress, as ingress-nginx serves it: all Ingresses of a host make one server, with one location for each path.

mod access;
mod annotations;
mod canary;
mod headers;
mod location;
mod needless;
mod paths;
mod tengine;
mod tls;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use location::Location;
use serde_json::json;

use super::field::{Field, Manifest};
use super::filters;
use super::input::Input;
use super::plan::{Action, Backend, Rule, VirtualHost};
use super::selector::{Path, Selector};

pub fn virtual_hosts<'a>(input: &'a Input<'a>, tengine: bool) -> Vec<VirtualHost<'a>> {
    let (canaries, mut mains): (Vec<_>, Vec<_>) = input
        .all("Ingress")
        .flat_map(|ingress| locations(ingress, input))
        .partition(|location| location.annotation("canary").is_true());
    mains.sort_by_key(|location| location.is_default);

    let mut servers: BTreeMap<String, Vec<Location<'a>>> = BTreeMap::new();
    for location in mains {
        let server = servers.entry(location.host.clone()).or_default();
        match server.iter().find(|earlier| earlier.has_same_path(&location)) {
            Some(_) if location.is_default => {}
            Some(earlier) => {
                location.origin.note(format!("not imported: {} has this host and path first", earlier.ingress()));
            }
            None => server.push(location),
        }
    }
    for canary in &canaries {
        match servers.get(&canary.host).and_then(|server| server.iter().find(|main| main.has_same_path(canary))) {
            Some(main) => needless::skip_repeated(canary.ingress(), main.ingress()),
            None => canary
                .origin
                .note("not imported: no main Ingress in the input has this canary's host, path and path type"),
        }
    }
    let mut all = Vec::new();
    let mut further = Vec::new();
    for server in servers.into_values() {
        let Some(first) = server.first() else { continue };
        let rules = rules(server.clone(), &canaries, tengine, tls::certificate(input, &first.host).is_some());
        further.extend(server.iter().flat_map(|location| aliases(location, &rules)));
        all.push(VirtualHost::new(&first.host, first.origin.clone(), rules));
    }
    for alias in further {
        if all.iter().all(|vhost| vhost.host != alias.host) {
            all.push(alias);
        }
    }
    for vhost in &mut all {
        vhost.certificate = tls::certificate(input, &vhost.host);
    }
    for ingress in input.all("Ingress") {
        tls::skip_entries(ingress);
    }
    all.into_iter().map(VirtualHost::with_single_label_wildcard).collect()
}

/// The other names of a location's host. One that an Ingress has as its own host is left to that.
fn aliases<'a>(location: &Location<'a>, rules: &[Rule<'a>]) -> Vec<VirtualHost<'a>> {
    let field = location.annotation("server-alias");
    let www = location.annotation("from-to-www-redirect");
    let names = field.text().unwrap_or_default().split([',', ' ']).filter(|name| !name.is_empty());
    let mut all: Vec<_> = names.map(|name| VirtualHost::new(name, field.clone(), rules.to_vec())).collect();
    if www.is_true() && !location.host.is_empty() && !location.host.starts_with('*') {
        let other = location.host.strip_prefix("www.").map_or_else(|| format!("www.{}", location.host), str::to_owned);
        let action = Action::redirect(Some(filters::redirect(json!({"hostname": location.host, "statusCode": 308}))));
        let rule =
            Rule { owner: location.ingress(), origin: www.clone(), selector: Selector::new(Path::any()), action };
        all.push(VirtualHost::new(&other, www, vec![rule]));
    }
    all
}

fn locations<'a>(ingress: &'a Manifest<'a>, input: &Input<'a>) -> Vec<Location<'a>> {
    let spec = ingress.get("spec");
    needless::skip(ingress);
    paths::report_other_class(ingress);
    let mut locations = Vec::new();
    let mut hosts = Vec::new();
    for rule in spec.get("rules").items() {
        let host = rule.get("host").text().unwrap_or_default().to_ascii_lowercase();
        if !rule.get("host").unused().is_empty() {
            rule.report_dropped("not imported, as its host is not text");
            continue;
        }
        for origin in rule.get("http").get("paths").items() {
            let path = origin.get("path").text().unwrap_or("/");
            let kind = origin.get("pathType").text().unwrap_or("Prefix");
            let is_read = ["path", "pathType"].iter().all(|field| origin.get(field).unused().is_empty());
            if !is_read || !matches!(kind, "Exact" | "Prefix" | "ImplementationSpecific") {
                origin.report_dropped(
                    "not imported, as its path or path type is not valid; the host's other paths take its requests",
                );
                continue;
            }
            let host = host.clone();
            let backend = backend(&origin.get("backend"), input);
            locations.push(Location { host, origin, path, exact: kind == "Exact", is_default: false, backend });
        }
        hosts.push(host);
    }
    if let Some(origin) = [spec.get("defaultBackend"), spec.get("backend")].into_iter().find(Field::exists) {
        if spec.get("rules").items().is_empty() {
            hosts.push(String::new());
        }
        let backend = backend(&origin, input);
        let default = Location { host: String::new(), origin, path: "/", exact: false, is_default: true, backend };
        locations.extend(hosts.into_iter().map(|host| Location { host, ..default.clone() }));
    }
    locations
}

fn backend<'a>(field: &Field<'a>, input: &Input<'a>) -> Option<Backend> {
    if field.get("serviceName").exists() {
        return input.backend(&field.get("serviceName"), &field.get("servicePort"));
    }
    let service = field.get("service");
    let port = field.get("service").get("port");
    input.backend(&service.get("name"), &port.get(if port.get("name").exists() { "name" } else { "number" }))
}

fn rules<'a>(mut server: Vec<Location<'a>>, canaries: &[Location<'a>], tengine: bool, has_tls: bool) -> Vec<Rule<'a>> {
    // If one location uses regular expressions, every path of its host becomes one, including Exact paths.
    // All are asked, since that counts their annotations as used.
    let by_regex = server.iter().filter(|location| annotations::wants_regex(location)).count() > 0;
    server.sort_by_key(|it| (!by_regex && !it.exact, Reverse((it.path.len(), it.path)), it.is_default));

    let mut all = Vec::from_iter(server.iter().find_map(annotations::app_root));
    for location in &server {
        let selector = paths::selector(location, &server, by_regex);
        let action = Action { backends: Vec::from_iter(location.backend.clone()), ..Action::default() };
        let mut main = Rule { owner: location.ingress(), origin: location.origin.clone(), selector, action };
        annotations::apply(location, &mut main);

        let mut rules = Vec::new();
        let own = canaries.iter().filter(|canary| canary.has_same_path(location) && canary.backend.is_some());
        let own: Vec<_> = own.collect();
        if own.is_empty() || main.action.backends.is_empty() {
            rules.push(main);
        } else if tengine || own.iter().any(|canary| tengine::uses_additions(canary)) {
            rules.extend(tengine::rules(main, &own));
        } else {
            let shares_backend = |other: &&Location<'a>| {
                other.backend.as_ref().zip(location.backend.as_ref()).is_some_and(|(one, two)| one.is(two))
                    && !canaries.iter().any(|canary| canary.has_same_path(other))
            };
            for other in server.iter().filter(shares_backend) {
                other.origin.note("has no canary now; ingress-nginx also gave it that of another path to this Service");
            }
            rules.extend(canary::rules(main, &own));
        }
        for rule in &mut rules {
            tls::to_backends(location, rule);
        }
        let slash = paths::slash_redirect(location, &server).filter(|_| !by_regex);
        let to_https = tls::redirect(location, has_tls);
        for mut rule in slash.into_iter().chain(access::restricted(location, rules)) {
            rule.action.to_https = to_https;
            all.push(rule);
        }
    }
    all
}
