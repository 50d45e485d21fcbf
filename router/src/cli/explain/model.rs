//! The compiled resources that a request is explained against, wherever they came from.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::assume;
use super::question::Question;
use crate::config::compile::{Change, Compiler, Mode, Options};
use crate::config::resources::{Kind, Object, ObjectKey};
use crate::routing::snapshot::{GatewayProtocol, ServiceId, ServicePort, Snapshot};

const FAULTS_SHOWN: usize = 10;

pub struct Model {
    pub(super) snapshot: Arc<Snapshot>,
    /// The snapshot lists ports by ClusterIP, and manifests that have not been applied seldom have one.
    pub(super) ports: Vec<KnownPort>,
    /// The Services whose endpoints have hints.
    pub(super) hinted: BTreeSet<ServiceId>,
    pub(super) lists_no_pods: bool,
    /// What is wrong with the resources, a line each. A rule that seems to be missing is usually among these.
    pub(super) faults: Vec<String>,
}

pub(super) struct KnownPort {
    pub cluster_ips: Box<[IpAddr]>,
    pub port: Arc<ServicePort>,
}

impl Model {
    /// For resources from files, which may be routes alone.
    pub fn assuming(mut changes: Vec<Change>, question: &Question, options: Options) -> anyhow::Result<Self> {
        let (url, _) = question.request()?;
        let assumed = assume::missing_objects(&changes, &url);
        changes.extend(assumed.iter().cloned().map(Change::Put));
        let mut model = Self::new(changes, options);
        if url.tls && assumed.iter().any(|object| object.key().kind == Kind::Gateway) {
            // An assumed Gateway has no certificate, so its listeners were compiled as HTTP.
            for port in Arc::make_mut(&mut model.snapshot).gateways.values_mut() {
                Arc::make_mut(port).protocol = GatewayProtocol::Https;
            }
        }
        if !assumed.is_empty() {
            let names: Vec<_> = assumed.iter().map(|object| object.key().to_string()).collect();
            model.faults.insert(0, format!("these are not in the files, and were assumed: {}", names.join(", ")));
        }
        Ok(model)
    }

    pub fn new(changes: Vec<Change>, options: Options) -> Self {
        let keys: BTreeSet<ObjectKey> = changes.iter().map(Change::key).cloned().collect();
        let mode = options.mode;
        let mut compiler = Compiler::new(options);
        let mut snapshot = compiler.apply(changes);

        let mut ports = Vec::new();
        let mut faults = Vec::new();
        let mut problems = Vec::new();
        let lists_no_pods =
            mode == Mode::Files && !keys.iter().any(|key| matches!(key.kind, Kind::EndpointSlice | Kind::Pod));
        Arc::make_mut(&mut snapshot).assumes_pods = lists_no_pods;
        let mut hinted = BTreeSet::new();
        for object in keys.iter().filter_map(|key| compiler.object(key)) {
            let key = object.key();
            faults.extend(compiler.describe_fault(key));
            if !compiler.is_in_effect(key) {
                continue;
            }
            if let Object::EndpointSlice(slice) = &object {
                let service = slice.spec.service.as_ref().filter(|_| slice.spec.has_hints());
                hinted.extend(service.map(|key| ServiceId::new(key.kind.name(), &key.namespace, &key.name)));
            } else if let Object::Service(service) = &object {
                let numbers = service.spec.ports.iter().map(|port| port.number);
                let known = numbers.filter_map(|number| compiler.service_port(&key.namespace, &key.name, number));
                ports.extend(known.map(|port| KnownPort { cluster_ips: service.spec.cluster_ips.clone(), port }));
            } else if mode == Mode::Files || compiler.status(key).is_some() {
                problems.extend(compiler.problems(key).iter().map(|problem| format!("{key}: {problem}")));
            }
        }
        faults.append(&mut problems);
        if faults.len() > FAULTS_SHOWN {
            let more = faults.split_off(FAULTS_SHOWN).len();
            faults.push(format!("the resources have {more} more problems"));
        }
        Self { snapshot, ports, hinted, lists_no_pods, faults }
    }
}
