//! Finds the Service port or the Gateway listener that a URL leads to, as DNS and the network would.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};

use super::model::Model;
use super::question::{Question, UrlAuthority};
use crate::routing::RequestView;
use crate::routing::pipeline::Destination;
use crate::routing::snapshot::{EndpointSet, GatewayPort, GatewayProtocol, Listener, ServicePort, Snapshot};

/// A Service goes before a Gateway, as it does in a pod's DNS search path. Any guess is added to `notes`.
pub(super) fn find<'s>(
    model: &'s Model,
    question: &Question,
    authority: &UrlAuthority,
    request: &RequestView,
    notes: &mut Vec<String>,
) -> Result<Destination<'s>> {
    let snapshot = &*model.snapshot;
    // Only Gateways route streams.
    let named = if authority.is_stream { Vec::new() } else { ports_of_service(model, authority, question.namespace()) };
    if question.gateway.is_none()
        && let Some(&(port, _)) = named.iter().find(|(_, set)| set.port == authority.port_or_default())
    {
        if authority.tls {
            bail!("the router reads only plain HTTP on its way to a Service; use an http:// URL");
        }
        return Ok(Destination::Service(port));
    }
    let may_guess_port = question.gateway.is_some() || named.is_empty() && !looks_like_service(&authority.host);
    if question.from.is_none()
        && let Some(destination) = gateway(snapshot, question, authority, request, may_guess_port, notes)
    {
        return Ok(destination);
    }
    if let Some((_, set)) = named.first().filter(|_| question.gateway.is_none()) {
        let ports = listed(named.iter().map(|(_, set)| set.port.to_string()));
        bail!("Service {}/{} has no TCP port {}; it has {ports}", set.namespace, set.name, authority.port_or_default());
    }
    let endpoint_sets = model.ports.iter().map(|known| snapshot.endpoint_set(known.port.endpoint_set));
    let (same_name, others): (Vec<_>, Vec<_>) =
        endpoint_sets.partition(|set| authority.host.split('.').next() == Some(&set.name));
    let services = if same_name.is_empty() { others } else { same_name };
    let services = listed(services.iter().map(|set| format!("{}.{}", set.name, set.namespace)));
    let listeners = snapshot.gateways.values().flat_map(|port| port.listeners.iter().map(move |it| (port, it)));
    let listeners = listeners.filter(|(_, listener)| listener.is_served());
    let listeners = listed(listeners.map(|(port, listener)| {
        let scheme = listener.scheme();
        let host = listener.hostname.as_deref().unwrap_or("*");
        format!("{} at {scheme}://{host}:{}", listener.name, port.port)
    }));
    bail!("nothing is served at {}. Services: {services}. Gateway listeners: {listeners}", question.url)
}

/// The ports of the Service that a ClusterIP or a DNS name stands for.
fn ports_of_service<'s>(model: &'s Model, url: &UrlAuthority, from: &str) -> Vec<(&'s ServicePort, &'s EndpointSet)> {
    let ip = url.host.parse::<IpAddr>().ok().map(|ip| ip.to_canonical());
    let ports = model.ports.iter().filter_map(|known| {
        let set = &**model.snapshot.endpoint_set(known.port.endpoint_set);
        let has_ip = ip.is_some_and(|ip| known.cluster_ips.contains(&ip));
        (has_ip || url.service(from) == Some((&set.namespace, &set.name))).then_some((&*known.port, set))
    });
    ports.collect()
}

fn looks_like_service(host: &str) -> bool {
    host != "localhost" && !host.contains(['.', ':']) || host.split('.').nth(2) == Some("svc")
}

fn gateway<'s>(
    snapshot: &'s Snapshot,
    question: &Question,
    authority: &UrlAuthority,
    request: &RequestView,
    may_guess_port: bool,
    notes: &mut Vec<String>,
) -> Option<Destination<'s>> {
    let ip = if authority.host == "localhost" { Some(Ipv4Addr::LOCALHOST.into()) } else { authority.host.parse().ok() };
    let is_chosen = |listener: &Listener| {
        let gateway = listener.name.rsplit_once('/').map_or("", |(gateway, _)| gateway);
        let named = |wanted: &str| gateway == wanted || gateway.split_once('/').is_some_and(|(_, name)| name == wanted);
        question.gateway.as_deref().is_none_or(named)
    };
    let dialled = authority.port_or_default();
    let mut reachable: Vec<_> = (snapshot.gateways.iter())
        .filter(|(_, port)| takes(port, authority) && port.listeners.iter().any(is_chosen))
        .filter(|(_, port)| port.port == dialled || may_guess_port && authority.port.is_none())
        .map(|(address, port)| {
            let listener = port.listener_for(request.host());
            let routes = listener.and_then(|listener| listener.routes.as_deref());
            let tables: Vec<_> = routes.iter().flat_map(|it| it.tables(request.host())).collect();
            let fit = (
                port.port == dialled,
                ip == Some(address.ip()),
                listener.map(|it| it.hostname.is_some() || routes.is_some_and(|it| it.names(request.host()))),
                tables.iter().any(|table| table.find(request).is_some()),
            );
            (std::cmp::Reverse(fit), *address, &**port, listener)
        })
        .collect();
    reachable.sort_by_key(|&(fit, address, ..)| (fit, address));
    let &(best, _, port, listener) = reachable.first()?;
    if port.port != dialled {
        listener?;
        notes.push(format!("no Gateway listens on port {dialled}, so port {} is shown", port.port));
    }
    let others = reachable.iter().filter(|(fit, ..)| *fit == best).filter_map(|&(.., other)| other);
    let others: Vec<_> = others.filter(|other| listener.is_some_and(|it| it.name != other.name)).collect();
    if !others.is_empty() {
        let names = listed(others.iter().map(|other| other.name.to_string()));
        notes.push(format!("the URL could also reach {names}; choose with --gateway"));
    }
    Some(Destination::Gateway(port))
}

/// Whether the port's protocol goes with the URL's scheme.
fn takes(port: &GatewayPort, url: &UrlAuthority) -> bool {
    match port.protocol {
        GatewayProtocol::Tcp => url.is_stream && !url.tls || port.port == url.port_or_default(),
        GatewayProtocol::Http => !url.is_stream && !url.tls,
        GatewayProtocol::Https => !url.is_stream && url.tls,
        GatewayProtocol::Tls | GatewayProtocol::HttpsOrTls => url.tls,
    }
}

fn listed(names: impl Iterator<Item = String>) -> String {
    const SHOWN: usize = 8;
    let mut names = Vec::from_iter(names.collect::<BTreeSet<_>>());
    if names.len() > SHOWN {
        let more = names.split_off(SHOWN).len();
        names.push(format!("and {more} more"));
    }
    if names.is_empty() { "none".into() } else { names.join(", ") }
}
