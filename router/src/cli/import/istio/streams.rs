//! A VirtualService's `tcp` and `tls` routes.

use super::destination::{self, Context};
use super::gateway::{self, Binding, MESH, Protocol};
use super::matches;
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::plan::{Action, Parent, ServiceName, Stream, VirtualHost};

/// What a server that reads no HTTP does for one name. The first route for a name wins.
pub fn at_edge<'a>(service: &'a Manifest<'a>, binding: &Binding<'a>, context: &Context<'a, '_>) -> Vec<Stream<'a>> {
    let Some(port) = binding.server.port else { return Vec::new() };
    let by_name = binding.server.protocol == Protocol::Passthrough;
    let mut streams = Vec::new();
    for route in service.get("spec").get(binding.server.protocol.route_list()).items() {
        let mut entries = route.get("match").items();
        let takes_all = entries.is_empty();
        entries.retain(|entry| matches::applies(entry, context));
        let mut names = Vec::new();
        for entry in &entries {
            for name in entry.get("sniHosts").texts().into_iter().map(gateway::host_name) {
                let served = gateway::narrower(&name, &binding.served);
                names.extend(served.map(|served| Some(served.to_owned())));
            }
            for condition in entry.unused() {
                condition
                    .report_dropped("this condition cannot be expressed, so the route takes other connections too");
            }
        }
        if !by_name && (takes_all || !entries.is_empty()) {
            names = vec![(binding.server.protocol == Protocol::TerminatedTls).then(|| binding.name.clone())];
        }
        for server_name in names {
            let Action { backends, objects, .. } = action(&route, context);
            let certificate = binding.server.certificate(&binding.served);
            streams.push(Stream { origin: route.clone(), port, server_name, certificate, backends, objects });
        }
    }
    streams
}

fn action<'a>(route: &Field<'a>, context: &Context<'a, '_>) -> Action {
    let mut action = Action::default();
    action.backends = destination::backends(route, context, &mut action).into_iter().map(|(it, _)| it).collect();
    if action.session.is_some() {
        route.warn("its DestinationRule's consistentHash is not carried over; give the Service `sessionAffinity`");
    }
    if action.is_refused || action.objects.iter().any(|object| object["kind"] == "BackendTLSPolicy") {
        route.warn("TLS to its backends is not carried over");
        return Action::default();
    }
    action
}

/// Keeps the first stream for each port and name.
pub fn first_of_each<'a>(streams: Vec<Stream<'a>>) -> Vec<Stream<'a>> {
    let mut kept: Vec<Stream<'a>> = Vec::new();
    for stream in streams {
        match kept.iter().find(|first| (first.port, &first.server_name) == (stream.port, &stream.server_name)) {
            Some(first) if first.origin.manifest.is(stream.origin.manifest) => {}
            Some(first) => stream.origin.warn(format!("not imported: {} has its port first", first.origin.manifest)),
            None => kept.push(stream),
        }
    }
    kept
}

/// A TLSRoute needs a hostname. Passthrough for any name is plain TCP, if nothing else is served on its port.
pub fn pass_all_as_tcp(streams: &mut [Stream<'_>], virtual_hosts: &[VirtualHost<'_>]) {
    let ports: Vec<_> = streams.iter().map(|stream| stream.port).collect();
    for stream in streams.iter_mut().filter(|it| it.certificate.is_none() && it.server_name.as_deref() == Some("")) {
        let is_alone = ports.iter().filter(|port| **port == stream.port).count() == 1
            && virtual_hosts.iter().all(|vhost| vhost.parent != Parent::Gateway(Some(stream.port)));
        if is_alone {
            stream.server_name = None;
        }
    }
}

/// Between pods only HTTP is routed. That is no loss where a route leads to the Service that was dialled.
pub fn report_in_mesh<'a>(service: &'a Manifest<'a>, dialled: &ServiceName) {
    let spec = service.get("spec");
    for route in ["tcp", "tls"].into_iter().flat_map(|list| spec.get(list).items()) {
        let entries = route.get("match").items();
        let is_for_mesh = |entry: &Field<'_>| {
            let gateways = entry.get("gateways").items();
            gateways.is_empty() || gateways.iter().any(|name| name.peek() == Some(MESH))
        };
        if !entries.is_empty() && !entries.iter().any(is_for_mesh) {
            continue;
        }
        let changes_nothing = route.get("route").items().iter().all(|each| {
            let target = each.get("destination");
            let port = target.get("port").get("number").peek();
            destination::service_of(&target).as_ref() == Some(dialled)
                && !target.get("subset").exists()
                && entries
                    .iter()
                    .all(|entry| port.is_none() || entry.get("port").peek().is_none_or(|it| Some(it) == port))
        });
        if changes_nothing {
            route.note_if_unused("needs no route, as it leads to the Service that was dialled");
        } else {
            route.report_dropped("not carried over for calls between pods, where only HTTP is routed");
        }
    }
}
