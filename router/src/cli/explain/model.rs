//! The compiled resources that a request is explained against, wherever they came from.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::question::{Question, UrlAuthority};
use super::{assume, hidden};
use crate::config::compile::{Change, Compiler, DrainLabels, Mode, Options};
use crate::config::resources::{Kind, Object, ObjectKey};
use crate::kubernetes::Contents;
use crate::routing::snapshot::{GatewayProtocol, ServiceId, ServicePort, Snapshot};

const FAULTS_SHOWN: usize = 10;

pub struct Model {
    pub(super) snapshot: Arc<Snapshot>,
    /// The snapshot lists ports by ClusterIP, and manifests that have not been applied seldom have one.
    pub(super) ports: Vec<KnownPort>,
    /// The Services whose endpoints have hints.
    pub(super) hinted: BTreeSet<ServiceId>,
    /// The backends whose EndpointSlices the user may not read.
    pub(super) hidden_pods: BTreeSet<String>,
    pub(super) is_of_cluster: bool,
    /// It is compiled as for one node's router.
    pub(super) has_node: bool,
    /// What to tell a user who has not given the session keys.
    pub(super) keys_advice: String,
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
        let mut model = Self::compile(changes, DrainLabels::default(), options);
        model.note_assumed(&assumed, &url, "are not in the files");
        Ok(model)
    }

    /// For what a user could read of a cluster.
    pub fn of_cluster(contents: &Contents, question: &Question, options: Options) -> anyhow::Result<Self> {
        let Contents { changes, hidden, .. } = contents;
        let (url, _) = question.request()?;
        let assumed = hidden::stand_ins(changes, &url, hidden);
        let added = assumed.iter().cloned().chain(hidden::companions(changes, &assumed, hidden));
        let changes = changes.iter().cloned().chain(added.map(Change::Put)).collect();
        let mut model = Self::compile(changes, contents.drain_labels.clone(), options);
        model.note_assumed(&assumed, &url, "could not be seen");
        model.faults.extend(hidden.describe().chain(contents.warnings.iter().cloned()));
        let backends = model.snapshot.endpoint_sets.iter();
        let backends = backends.filter(|set| hidden.covers(&ObjectKey::new(Kind::EndpointSlice, &set.namespace, "")));
        model.hidden_pods = backends.map(|set| set.to_string()).collect();
        if let Err(why) = &contents.keys {
            model.keys_advice = why.clone();
        }
        Ok(model)
    }

    /// Names the objects in a note, and gives the Gateways among them the URL's protocol.
    fn note_assumed(&mut self, assumed: &[Object], url: &UrlAuthority, why: &str) {
        let gateways =
            assumed.iter().map(Object::key).filter(|key| url.tls && !url.is_stream && key.kind == Kind::Gateway);
        let gateways: Vec<_> = gateways.map(|key| format!("{}/{}", key.namespace, key.name)).collect();
        for port in Arc::make_mut(&mut self.snapshot).gateways.values_mut() {
            // An assumed Gateway has no certificate, so its listeners were compiled as HTTP.
            if gateways.iter().any(|name| port.gateway_for("") == Some(name)) {
                Arc::make_mut(port).protocol = GatewayProtocol::Https;
            }
        }
        if !assumed.is_empty() {
            let names: Vec<_> = assumed.iter().map(|object| object.key().to_string()).collect();
            self.faults.insert(0, format!("these {why}, and were assumed: {}", names.join(", ")));
        }
    }

    pub fn compile(changes: Vec<Change>, drain_labels: DrainLabels, options: Options) -> Self {
        let keys: BTreeSet<ObjectKey> = changes.iter().map(Change::key).cloned().collect();
        let mode = options.mode;
        let has_node = options.node_name.is_some();
        let mut compiler = Compiler::new(options);
        compiler.set_drain_labels(drain_labels);
        let mut snapshot = compiler.apply(changes);

        let mut ports = Vec::new();
        let mut faults = Vec::new();
        let mut problems = Vec::new();
        let lists_pods = keys.iter().any(|key| matches!(key.kind, Kind::EndpointSlice | Kind::Pod));
        Arc::make_mut(&mut snapshot).assumes_pods = mode == Mode::Files && !lists_pods;
        let mut hinted = BTreeSet::new();
        for object in keys.iter().filter_map(|key| compiler.object(key)) {
            let key = object.key();
            faults.extend(compiler.describe_fault(key));
            problems.extend(compiler.problems_in_effect(key).iter().map(|problem| format!("{key}: {problem}")));
            if object.meta().fault.is_some() {
                continue;
            }
            if let Object::EndpointSlice(slice) = &object {
                let service = slice.spec.service.as_ref().filter(|_| slice.spec.has_hints());
                hinted.extend(service.map(|key| ServiceId::new(key.kind.name(), &key.namespace, &key.name)));
            } else if let Object::Service(service) = &object {
                let numbers = service.spec.ports.iter().map(|port| port.number);
                let known = numbers.filter_map(|number| compiler.service_port(&key.namespace, &key.name, number));
                ports.extend(known.map(|port| KnownPort { cluster_ips: service.spec.cluster_ips.clone(), port }));
            }
        }
        faults.append(&mut problems);
        if faults.len() > FAULTS_SHOWN {
            let more = faults.split_off(FAULTS_SHOWN).len();
            faults.push(format!("the resources have {more} more problems"));
        }
        Self {
            snapshot,
            ports,
            hinted,
            hidden_pods: BTreeSet::new(),
            is_of_cluster: mode == Mode::Cluster,
            has_node,
            keys_advice: "give them with --state-dir".into(),
            faults,
        }
    }
}
