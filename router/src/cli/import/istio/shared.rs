//! Istio's Gateways in an input that has no VirtualService.

use super::gateway::{Protocol, Server, selector};
use crate::cli::import::input::Input;
use crate::cli::import::plan::{SharedGateway, SharedHost};

pub fn gateways<'a>(input: &'a Input<'a>) -> Vec<SharedGateway<'a>> {
    let mut all: Vec<SharedGateway<'a>> = Vec::new();
    for manifest in input.all("Gateway") {
        if let Some(other) = all.iter().find(|other| selector(other.manifest) == selector(manifest)) {
            let message = format!("it had the address of {}, and now gets one of its own", other.manifest);
            manifest.get("spec").get("selector").warn(message);
        }
        all.push(SharedGateway { manifest, hosts: Server::all(manifest).iter().flat_map(hosts).collect() });
    }
    all
}

fn hosts<'a>(server: &Server<'a>) -> Vec<SharedHost<'a>> {
    let (Some(port), Protocol::Http | Protocol::Https) = (server.port, server.protocol) else {
        server.field.report_dropped("not imported: a TCP or TLS server needs its VirtualServices in the input");
        return Vec::new();
    };
    let host = |(namespace, hostname): (&'a str, String)| SharedHost {
        origin: server.field.clone(),
        port,
        certificate: server.certificate(&hostname),
        hostname,
        namespace: Some(namespace),
        redirects: server.redirects(),
    };
    server.hosts().into_iter().map(host).collect()
}
