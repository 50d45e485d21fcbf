//! Finds the Service port or the Gateway listener that a URL leads to, as DNS and the network would.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};

use super::question::Dialled;
use super::{Model, Question};
use crate::routing::{RequestView, Table};
use crate::snapshot::{GatewayPort, Listener, Pool, ServicePort, Snapshot};

pub(super) enum Door<'s> {
    Service {
        port: &'s ServicePort,
        pool: &'s Pool,
    },
    /// With no listener if none takes the request's host.
    Gateway {
        port: &'s GatewayPort,
        listener: Option<&'s Listener>,
    },
}

impl<'s> Door<'s> {
    /// A Service goes before a Gateway, as it does in a pod's DNS search path. A guess is told in `notes`.
    pub fn find(
        model: &'s Model,
        question: &Question,
        dialled: &Dialled,
        request: &RequestView,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let snapshot = &*model.snapshot;
        let named = ports_of_service(model, &dialled.host, question.namespace());
        if question.gateway.is_none()
            && let Some(&(port, pool)) = named.iter().find(|(_, pool)| pool.port == dialled.port_or_usual())
        {
            if dialled.tls {
                bail!("the router reads only plain HTTP on its way to a Service; use an http:// URL");
            }
            return Ok(Self::Service { port, pool });
        }
        let may_guess_port = question.gateway.is_some() || named.is_empty() && !looks_like_service(&dialled.host);
        if question.from.is_none()
            && let Some(door) = gateway(snapshot, question, dialled, request, may_guess_port, notes)
        {
            return Ok(door);
        }
        if let Some((_, pool)) = named.first().filter(|_| question.gateway.is_none()) {
            let ports = listed(named.iter().map(|(_, pool)| pool.port.to_string()));
            bail!(
                "Service {}/{} has no TCP port {}; it has {ports}",
                pool.namespace,
                pool.name,
                dialled.port_or_usual()
            );
        }
        let pools = model.ports.iter().map(|known| snapshot.pool(known.port.pool));
        let (namesakes, others): (Vec<_>, Vec<_>) =
            pools.partition(|pool| dialled.host.split('.').next() == Some(&pool.name));
        let services = if namesakes.is_empty() { others } else { namesakes };
        let services = listed(services.iter().map(|pool| format!("{}.{}", pool.name, pool.namespace)));
        let listeners = snapshot.gateways.values().flat_map(|port| port.listeners.iter().map(move |it| (port, it)));
        let listeners = listed(listeners.map(|(port, listener)| {
            let (scheme, host) = (if port.tls { "https" } else { "http" }, listener.hostname.as_deref().unwrap_or("*"));
            format!("{} at {scheme}://{host}:{}", listener.name, port.port)
        }));
        bail!("nothing is served at {}. Services: {services}. Gateway listeners: {listeners}", question.url)
    }

    /// The tables that are searched, in order. `None` if the router leaves the connection alone.
    pub fn tables<'a>(&self, namespace: &str, host: &'a str) -> Option<Vec<&'a Table>>
    where
        's: 'a,
    {
        match *self {
            Self::Service { port, .. } => port.routes_for(namespace).map(|table| vec![table]),
            Self::Gateway { listener, .. } => Some(listener.iter().flat_map(|it| it.routes.tables(host)).collect()),
        }
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Service { pool, .. } => pool.port,
            Self::Gateway { port, .. } => port.port,
        }
    }
}

/// The ports of the Service that a ClusterIP or a DNS name stands for.
fn ports_of_service<'s>(model: &'s Model, host: &str, from: &str) -> Vec<(&'s ServicePort, &'s Pool)> {
    let ip = host.parse::<IpAddr>().ok().map(|ip| ip.to_canonical());
    let name = match host.split('.').collect::<Vec<_>>()[..] {
        [name] => Some((from, name)),
        [name, namespace] | [name, namespace, "svc", ..] => Some((namespace, name)),
        _ => None,
    };
    let ports = model.ports.iter().filter_map(|known| {
        let pool = &**model.snapshot.pool(known.port.pool);
        let dialled =
            ip.is_some_and(|ip| known.cluster_ips.contains(&ip)) || name == Some((&pool.namespace, &pool.name));
        dialled.then_some((&*known.port, pool))
    });
    ports.collect()
}

fn looks_like_service(host: &str) -> bool {
    host != "localhost" && !host.contains(['.', ':']) || host.split('.').nth(2) == Some("svc")
}

fn gateway<'s>(
    snapshot: &'s Snapshot,
    question: &Question,
    dialled: &Dialled,
    request: &RequestView,
    may_guess_port: bool,
    notes: &mut Vec<String>,
) -> Option<Door<'s>> {
    let ip = if dialled.host == "localhost" { Some(Ipv4Addr::LOCALHOST.into()) } else { dialled.host.parse().ok() };
    let is_chosen = |listener: &Listener| {
        let gateway = listener.name.rsplit_once('/').map_or("", |(gateway, _)| gateway);
        let named = |wanted: &str| gateway == wanted || gateway.split_once('/').is_some_and(|(_, name)| name == wanted);
        question.gateway.as_deref().is_none_or(named)
    };
    let mut reachable: Vec<_> = (snapshot.gateways.iter())
        .filter(|(_, port)| port.tls == dialled.tls && port.listeners.iter().any(is_chosen))
        .filter(|(_, port)| port.port == dialled.port_or_usual() || may_guess_port && dialled.port.is_none())
        .map(|(address, port)| {
            let listener = port.listener_for(request.host());
            let tables: Vec<_> = listener.iter().flat_map(|it| it.routes.tables(request.host())).collect();
            let fit = (
                port.port == dialled.port_or_usual(),
                ip == Some(address.ip()),
                listener.map(|it| it.hostname.is_some() || it.routes.names(request.host())),
                tables.iter().any(|table| table.find(request).is_some()),
            );
            (std::cmp::Reverse(fit), *address, &**port, listener)
        })
        .collect();
    reachable.sort_by_key(|&(fit, address, ..)| (fit, address));
    let &(best, _, port, listener) = reachable.first()?;
    if port.port != dialled.port_or_usual() {
        listener?;
        notes.push(format!("no Gateway listens on port {}, so port {} is shown", dialled.port_or_usual(), port.port));
    }
    let rivals = reachable.iter().filter(|(fit, ..)| *fit == best).filter_map(|&(.., rival)| rival);
    let rivals: Vec<_> = rivals.filter(|rival| listener.is_some_and(|it| it.name != rival.name)).collect();
    if !rivals.is_empty() {
        let names = listed(rivals.iter().map(|rival| rival.name.to_string()));
        notes.push(format!("the URL could also reach {names}; choose with --gateway"));
    }
    Some(Door::Gateway { port, listener })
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
