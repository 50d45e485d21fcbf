//! Istio's VirtualService, with the DestinationRules and Gateways that it uses. Its first matching route wins.

mod action;
mod destination;
mod fault;
mod gateway;
mod hosts;
mod matches;
mod schema;
mod shared;
mod streams;

use destination::{Context, service_name};
use gateway::{Binding, Edge, MESH, Protocol, Server};

use super::Impact;
use super::field::{Field, Manifest};
use super::input::Input;
use super::plan::{ANY_NAMESPACE, Action, Parent, Rule, ServiceName, SharedGateway, Stream, VirtualHost};
use super::selector::{Path, Selector};

/// What the VirtualServices have given so far.
struct Reader<'a> {
    input: &'a Input<'a>,
    edge: Edge<'a>,
    virtual_hosts: Vec<VirtualHost<'a>>,
    streams: Vec<Stream<'a>>,
    /// The servers that redirect to HTTPS, each with a name.
    redirects: Vec<(Server<'a>, String)>,
}

/// With `keeps_names`, routes for a Gateway that is not in the input name that Gateway. The third result has the Gateways
/// that are imported apart from their routes, which need no virtual hosts for their redirects.
pub fn read<'a>(
    input: &'a Input<'a>,
    keeps_names: bool,
    with_gateway: bool,
) -> (Vec<VirtualHost<'a>>, Vec<Stream<'a>>, Vec<SharedGateway<'a>>) {
    let are_apart = keeps_names && with_gateway && input.all("VirtualService").next().is_none();
    let shared = if are_apart { shared::gateways(input) } else { Vec::new() };
    let edge = Edge { input, keeps_names, selector: None };
    let mut reader = Reader { input, edge, virtual_hosts: Vec::new(), streams: Vec::new(), redirects: Vec::new() };
    let gateways = input.all("Gateway").filter(|_| !are_apart);
    for server in gateways.flat_map(Server::all).filter(Server::redirects) {
        reader.redirects.extend(server.hosts_for(ANY_NAMESPACE).into_iter().map(|name| (server.clone(), name)));
    }
    for service in input.all("VirtualService") {
        reader.virtual_service(service);
    }
    let mut streams = streams::first_of_each(reader.streams);
    let on_same_pods = input.all("Gateway").filter(|it| Some(gateway::selector(it)) == reader.edge.selector);
    for server in on_same_pods.flat_map(Server::all).filter(|server| server.protocol == Protocol::Https) {
        for (_, served) in server.hosts() {
            hosts::keep_for_server(&mut reader.virtual_hosts, &server, &served);
        }
    }
    let mut all = hosts::merged(reader.virtual_hosts);
    streams::pass_all_as_tcp(&mut streams, &all);
    for (server, name) in &reader.redirects {
        hosts::redirect(&mut all, server, name, &streams);
    }
    for rule in input.all("DestinationRule") {
        all.extend(hash_alone(input, rule, &all));
        destination::skip_needless(rule);
    }
    for kind in ["VirtualService", "DestinationRule", "Gateway"] {
        for manifest in input.all(kind) {
            schema::note_misplaced(&manifest.get("spec"), kind);
        }
    }
    (all, streams, shared)
}

impl<'a> Reader<'a> {
    fn virtual_service(&mut self, service: &'a Manifest<'a>) {
        let spec = service.get("spec");
        let has = |list: &str| !spec.get(list).items().is_empty();
        if !has("hosts") || !["http", "tcp", "tls"].into_iter().any(has) {
            return service.reject("it has no hosts, or no routes");
        }
        for namespace in spec.get("exportTo").items() {
            namespace.skip_if_any(&["*"]);
        }
        let (mesh, gateways): (Vec<_>, Vec<_>) =
            spec.get("gateways").items().into_iter().partition(|name| name.text() == Some(MESH));
        let is_for_mesh = gateways.is_empty() || !mesh.is_empty();
        let mut servers = Vec::new();
        let mut unserved = Vec::new();
        for host in spec.get("hosts").text_items() {
            let Some(name) = host.text() else { continue };
            let bindings: Vec<_> = gateways.iter().flat_map(|gateway| self.edge.bindings(&host, gateway)).collect();
            match service_name(name, service).filter(|_| is_for_mesh) {
                Some(dialled) => {
                    if has("http") {
                        self.virtual_hosts.extend(on_service(self.input, &dialled, &host, |it| rules(service, it)));
                    }
                    streams::report_in_mesh(service, &dialled);
                }
                None if is_for_mesh && bindings.is_empty() => {
                    host.warn("not imported: only calls to a Service of the cluster are routed");
                }
                None if is_for_mesh => host.warn("pods that call it now go where DNS says, and not by these routes"),
                None if bindings.is_empty() => unserved.push(host.clone()),
                None => {}
            }
            for binding in bindings {
                servers.push(binding.server.clone());
                self.at_edge(&host, binding);
            }
        }
        // Istio ignores such a host too. But if it would ignore all, the input probably lacks the right namespace.
        let impact = if servers.is_empty() { Impact::Difference } else { Impact::Harmless };
        for host in unserved {
            host.report(impact, "not imported: no server of its Gateways takes this host from this namespace");
        }
        if !is_for_mesh {
            note_ignored_routes(&spec, &servers);
        }
    }

    fn at_edge(&mut self, host: &Field<'a>, binding: Binding<'a>) {
        let service = host.manifest;
        let Server { protocol, number, port, .. } = binding.server;
        let of_scheme = if protocol == Protocol::Https { 443 } else { 80 };
        let default_port = port.is_some_and(|port| port != of_scheme).then_some(of_scheme);
        let namespace = &service.namespace;
        let context = Context { input: self.input, gateway: &binding.gateway, port: number, default_port, namespace };
        if !matches!(protocol, Protocol::Http | Protocol::Https) {
            self.streams.extend(streams::at_edge(service, &binding, &context));
            return;
        }
        let rules = rules(service, &context);
        if rules.is_empty() {
            return;
        }
        if binding.server.redirects() {
            self.redirects.push((binding.server.clone(), binding.name.clone()));
        }
        let vhost = VirtualHost::new(&binding.name, host.clone(), rules);
        self.virtual_hosts.push(VirtualHost {
            certificate: binding.server.certificate(&binding.served),
            parent: binding.parent,
            ..vhost
        });
    }
}

/// A server reads only the routes for its own protocol, so the others have no effect in Istio either.
fn note_ignored_routes(spec: &Field<'_>, servers: &[Server<'_>]) {
    let are_known = !servers.is_empty() && servers.iter().all(|server| server.port.is_some());
    if !are_known {
        return;
    }
    for list in ["http", "tls", "tcp"] {
        if servers.iter().all(|server| server.protocol.route_list() != list) {
            spec.get(list).note_if_unused("Istio ignores these routes: no server for their hosts has their protocol");
        }
    }
}

/// One virtual host for each of a Service's HTTP ports, or one for all if they are not known.
fn on_service<'a>(
    input: &'a Input<'a>,
    service: &ServiceName,
    origin: &Field<'a>,
    rules: impl Fn(&Context<'a, '_>) -> Vec<Rule<'a>>,
) -> Vec<VirtualHost<'a>> {
    let known = input.service(&service.namespace, &service.name).map_or(&[][..], |(found, _)| &found.ports);
    let mut ports: Vec<_> = known.iter().filter(|port| port.says_http).map(|port| Some(port.number)).collect();
    if ports.is_empty() {
        // Istio finds out by itself whether such a port speaks HTTP.
        ports = if known.is_empty() { vec![None] } else { known.iter().map(|port| Some(port.number)).collect() };
    }
    let vhost = |port: Option<u16>| {
        let default_port = Some(80).filter(|_| port != Some(80));
        let rules = rules(&Context { input, gateway: MESH, port, default_port, namespace: &service.namespace });
        if let Some(port) = port.filter(|_| known.len() > 1 && !known.iter().any(|it| it.says_http)) {
            origin
                .warn(format!("no port of the Service says that it is HTTP; remove the route for {port} if it is not"));
        }
        let parent = Parent::Service(service.clone(), port);
        VirtualHost { parent, exclusive: None, ..VirtualHost::new("", origin.clone(), rules) }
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
    let Some(service) = destination::service_of(&rule.get("spec")).filter(|_| hashes) else {
        return Vec::new();
    };
    let is_routed = |vhost: &VirtualHost<'_>| matches!(&vhost.parent, Parent::Service(other, _) if *other == service);
    if routed.iter().any(is_routed) {
        return Vec::new();
    }
    on_service(input, &service, &host, |context| {
        let mut action = Action::default();
        let backend = destination::backend(&rule.get("spec"), context, &mut action);
        action.backends.extend(backend);
        vec![Rule { owner: rule, origin: host.clone(), selector: Selector::new(Path::any()), action }]
    })
}
