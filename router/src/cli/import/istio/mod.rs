//! Istio's VirtualService, with the DestinationRules and Gateways that it uses. Its first matching route wins.

mod action;
mod destination;
mod gateway;
mod matches;

use destination::{Context, ServiceName};

use super::field::{Field, Manifest};
use super::input::Input;
use super::plan::{Action, Parent, Rule, VirtualHost};
use super::selector::{Path, Selector};

const MESH: &str = "mesh";

pub fn virtual_hosts<'a>(input: &'a Input<'a>) -> Vec<VirtualHost<'a>> {
    let mut all = Vec::new();
    let mut edge = gateway::Edge::new(input);
    for service in input.all("VirtualService") {
        let spec = service.get("spec");
        if spec.get("hosts").items().is_empty() || spec.get("http").items().is_empty() {
            service.reject("it has no hosts, or no http routes");
            continue;
        }
        for namespace in spec.get("exportTo").items() {
            namespace.skip_if_any(&["*"]);
        }
        let gateways = Some(spec.get("gateways").texts()).filter(|named| !named.is_empty()).unwrap_or(vec![MESH]);
        for host in spec.get("hosts").items() {
            let Some(name) = host.text() else { continue };
            match ServiceName::of(name, service).filter(|_| gateways.contains(&MESH)) {
                Some(name) => all.extend(on_service(input, &name, |context| (host.clone(), rules(service, context)))),
                None if gateways == [MESH] => {
                    host.note("not imported: only calls to a Service of the cluster are routed")
                }
                None => {}
            }
            let at_edge = Vec::from_iter(gateways.iter().copied().filter(|gateway| *gateway != MESH));
            if !at_edge.is_empty() {
                let context = Context { input, gateways: &at_edge, port: None, namespace: &service.namespace };
                all.extend(edge.virtual_hosts(&host, &at_edge, &rules(service, &context)));
            }
        }
    }
    let mut all = gateway::merged(all);
    for rule in input.all("DestinationRule") {
        all.extend(hash_alone(input, rule, &all));
        destination::skip_needless(rule);
    }
    all
}

/// One virtual host for each of a Service's HTTP ports, or one for all if they are not known.
fn on_service<'a>(
    input: &'a Input<'a>,
    service: &ServiceName,
    rules: impl Fn(&Context<'a, '_>) -> (Field<'a>, Vec<Rule<'a>>),
) -> Vec<VirtualHost<'a>> {
    let known = input.service(&service.namespace, &service.name).map_or(&[][..], |(found, _)| &found.ports);
    let mut ports: Vec<_> = known.iter().filter(|port| port.says_http).map(|port| Some(port.number)).collect();
    if ports.is_empty() {
        // Istio finds out by itself whether such a port speaks HTTP.
        ports = if known.is_empty() { vec![None] } else { known.iter().map(|port| Some(port.number)).collect() };
    }
    let vhost = |port| {
        let (origin, rules) = rules(&Context { input, gateways: &[MESH], port, namespace: &service.namespace });
        if let Some(port) = port.filter(|_| !known.iter().any(|it| it.says_http)) {
            origin
                .note(format!("no port of the Service says that it is HTTP; remove the route for {port} if it is not"));
        }
        let parent = Parent::Service { namespace: service.namespace.clone(), name: service.name.clone(), port };
        VirtualHost { parent, exclusive: None, ..VirtualHost::new("", origin, rules) }
    };
    ports.into_iter().map(vhost).collect()
}

fn rules<'a>(service: &'a Manifest<'a>, context: &Context<'a, '_>) -> Vec<Rule<'a>> {
    let mut rules = Vec::new();
    for route in service.get("spec").get("http").items() {
        route.get("name").skip();
        let entries = route.get("match").items();
        let selectors = entries.iter().filter_map(|entry| Some((matches::selector(entry, context)?, Some(entry))));
        let mut selectors: Vec<_> = selectors.collect();
        if entries.is_empty() {
            selectors.push((Selector::new(Path::any()), None));
        }
        for (selector, entry) in selectors {
            let action = action::of_route(&route, entry, context);
            rules.push(Rule { owner: service, origin: route.clone(), selector, action });
        }
    }
    rules
}

/// A DestinationRule hashes calls to its Service without any VirtualService too. Here that takes a route.
fn hash_alone<'a>(input: &'a Input<'a>, rule: &'a Manifest<'a>, routed: &[VirtualHost<'a>]) -> Vec<VirtualHost<'a>> {
    let host = rule.get("spec").get("host");
    let hashes = rule.get("spec").get("trafficPolicy").get("loadBalancer").get("consistentHash").exists();
    let Some(service) = host.text().and_then(|name| ServiceName::of(name, rule)).filter(|_| hashes) else {
        return Vec::new();
    };
    let is_routed = |vhost: &VirtualHost<'_>| match &vhost.parent {
        Parent::Service { namespace, name, .. } => *namespace == service.namespace && *name == service.name,
        Parent::Gateway(_) => false,
    };
    if routed.iter().any(is_routed) {
        return Vec::new();
    }
    on_service(input, &service, |context| {
        let mut action = Action::default();
        let backend = destination::backend(&rule.get("spec"), context, &mut action);
        action.backends.extend(backend);
        let origin = host.clone();
        (host.clone(), vec![Rule { owner: rule, origin, selector: Selector::new(Path::any()), action }])
    })
}
