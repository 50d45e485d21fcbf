//! One pass over the Services and their slices. Its work is linear in the number of objects.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ahash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::iter;
use http::StatusCode;
use serde_json::{Value, json};

use super::manifest::{self, Builder};
use super::owned::{Owned, owner_of};
use super::ports::Ports;
use super::routers::Group;
use super::slices::{Exposed, Slice, Step};
use crate::compile::{Compiler, GatewayOwner, WantedService};
use crate::resources::{Kind, ObjectKey};
use crate::source::cluster::api::{Collection, Error};
use crate::source::cluster::context::Role;
use crate::source::cluster::json::{self, is_terminating, name, namespace};
use crate::source::cluster::metadata;
use crate::source::cluster::pass::{CONCURRENCY, Pass};

#[derive(PartialEq)]
pub struct DesiredState {
    wanted: Vec<WantedService>,
    gateways: BTreeMap<ObjectKey, GatewayOwner>,
    routed: BTreeSet<ObjectKey>,
}

impl DesiredState {
    pub fn of(compiler: &Compiler) -> Self {
        let (gateways, routed) = (compiler.gateway_owners(), compiler.routed_gateway_services());
        Self { wanted: compiler.wanted_services(), gateways, routed }
    }
}

pub struct Reconciliation<'a> {
    pass: &'a Pass<'a>,
    desired: &'a DesiredState,
    /// Oldest first.
    owned: Vec<Owned<'a>>,
    /// By namespace, the Services that have our label and no controller.
    orphans: HashMap<&'a str, Vec<&'a Value>>,
    ports: Ports,
    /// Only the controller's role has the right that some clusters want for `blockOwnerDeletion`.
    block_deletion: bool,
}

impl<'a> Reconciliation<'a> {
    pub fn new(pass: &'a Pass<'a>, desired: &'a DesiredState, services: &'a [Rc<Value>]) -> Self {
        let mut owned: Vec<_> = services.iter().filter_map(|service| Owned::read(service)).collect();
        owned.sort_by_key(|service| json::text(&service.json["metadata"]["creationTimestamp"]));
        let mut orphans = HashMap::<_, Vec<_>>::default();
        for service in services.iter().filter(|it| metadata::controller(it).is_none() && !is_terminating(it)) {
            orphans.entry(namespace(service)).or_default().push(&**service);
        }
        let ports = Ports::held_by(&owned, pass.cx.consumer.compiler().target_ports());
        Self {
            pass,
            desired,
            owned,
            orphans,
            ports,
            block_deletion: matches!(pass.cx.options.role, Role::Controller(_)),
        }
    }

    pub async fn slices(&self, slices: &[Rc<Slice>], groups: &[Group]) {
        let mut by_service = HashMap::<_, Vec<_>>::default();
        slices.iter().for_each(|slice| by_service.entry(slice.service()).or_default().push(&**slice));
        let existing = |service| by_service.get(&(namespace(service), name(service))).map_or(&[][..], Vec::as_slice);
        // One Service for each Gateway that exists: a tenant can give any Service our label and an owner.
        let mut seen = ahash::HashSet::default();
        let exposed = self.owned.iter().filter(|service| {
            self.gateway_of(service).is_some() && !is_terminating(service.json) && seen.insert(&service.owner)
        });
        let updates = exposed.map(|owned| {
            let (service, block_deletion) = (owned.json, self.block_deletion);
            let routed = self.desired.routed.contains(&owned.owner.sibling(Kind::Service, name(service)));
            let exposed = Exposed { service, ports: self.ports.held(owned), routed, block_deletion };
            (service, exposed.steps(existing(service), groups))
        });
        // An orphan's target ports may go to another Gateway, which must not get its traffic.
        let removals = self.orphans.values().flatten().map(|service| {
            (*service, existing(service).iter().map(|slice| Step::Delete(slice.head.clone())).collect())
        });
        let write = |(service, steps)| self.write_slices(service, steps);
        iter(updates.chain(removals)).for_each_concurrent(CONCURRENCY, write).await;
    }

    async fn write_slices(&self, service: &Value, steps: Vec<Step>) {
        let (api, slices) = (&self.pass.cx.api, Collection::of(Kind::EndpointSlice).within(namespace(service)));
        for step in steps {
            let outcome = match &step {
                Step::Create(slice) => api.create(&slices, slice).await,
                Step::Replace(slice) => api.replace(&slices, slice).await,
                Step::Delete(slice) => api.delete(&slices, slice).await,
            };
            // Stop at a failure, because a later step may delete endpoints that this step was to move.
            if !self.pass.note(outcome, format!("the EndpointSlices of {}/{}", namespace(service), name(service))) {
                break;
            }
        }
    }

    pub async fn services(mut self) {
        let cx = self.pass.cx;
        let mut builder = Builder {
            ports: std::mem::take(&mut self.ports),
            default_type: cx.options.gateways.as_ref().map(|it| it.service_type).unwrap_or_default(),
            default_class: cx.options.gateways.as_ref().and_then(|it| it.load_balancer_class.as_deref()),
            block_deletion: self.block_deletion,
            warnings: Vec::new(),
        };
        let by_owner: HashMap<_, _> = self.owned.iter().rev().map(|it| ((&it.owner, it.owner_uid), it.json)).collect();
        let writes = self.desired.wanted.iter().filter_map(|wanted| {
            let owned = by_owner.get(&(&wanted.owner, wanted.owner_uid.as_deref().unwrap_or_default())).copied();
            let orphans = self.orphans.get(&*wanted.owner.namespace).into_iter().flatten();
            let existing = owned.or_else(|| orphans.copied().find(|it| manifest::was_named_for(name(it), wanted)));
            let class = self.desired.gateways.get(&wanted.owner).map_or("", |gateway| &gateway.class);
            let service = builder.service(wanted, class, existing);
            let settled = existing.is_some_and(|existing| is_terminating(existing) || service.as_ref() == Ok(existing));
            (!settled).then(|| self.write_service(wanted, service, owned.is_some()))
        });
        iter(writes).for_each_concurrent(CONCURRENCY, |write| write).await;
        builder.warnings.into_iter().for_each(|warning| self.pass.warn(warning));
        let reassigned = self.owned.iter().filter(|service| self.gateway_of(service).is_some_and(|it| it.reassigned));
        for service in reassigned.filter(|service| !is_terminating(service.json)) {
            let services = Collection::of(Kind::Service).within(&service.owner.namespace);
            self.pass.note(cx.api.delete(&services, service.json).await, format!("the Service of {}", service.owner));
        }
    }

    fn gateway_of(&self, service: &Owned<'_>) -> Option<&GatewayOwner> {
        self.desired.gateways.get(&service.owner).filter(|gateway| *gateway.uid == *service.owner_uid)
    }

    /// Updates a Service that is `owned` already, adopts an orphan, or creates one.
    async fn write_service(&self, wanted: &WantedService, service: Result<Value, String>, owned: bool) {
        let services = Collection::of(Kind::Service).within(&wanted.owner.namespace);
        let outcome = match service {
            Err(problem) => Err(unprocessable(&problem)),
            Ok(service) if owned => self.pass.cx.api.replace(&services, &service).await,
            Ok(service) => match self.is_alive(wanted).await {
                Ok(true) if name(&service).is_empty() => self.create(&services, wanted, service).await,
                Ok(true) => self.pass.cx.api.replace(&services, &service).await,
                Ok(false) => return,
                Err(error) => Err(error),
            },
        };
        self.pass.note(outcome, format!("the Service of {}", wanted.owner));
    }

    /// Asks the API server, since the owner's watch may be behind that of Services. An owner that is being deleted
    /// must get no Service: in orphan deletion it would take the Service along, and in foreground deletion never end.
    async fn is_alive(&self, wanted: &WantedService) -> Result<bool, Error> {
        let mut owners = Collection::of(wanted.owner.kind).within(&wanted.owner.namespace);
        for version in wanted.owner.kind.versions() {
            owners.version = version;
            if let Some(owner) = self.pass.cx.api.get(&owners, &wanted.owner.name).await? {
                return Ok(owner["metadata"]["uid"].as_str() == wanted.owner_uid.as_deref() && !is_terminating(&owner));
            }
        }
        Ok(false)
    }

    /// Creates the Service. If someone else's Service has the name, tries the next name.
    async fn create(&self, services: &Collection, wanted: &WantedService, mut service: Value) -> Result<(), Error> {
        let api = &self.pass.cx.api;
        for name in manifest::names(wanted) {
            json::set(&mut service, &["metadata", "name"], &*name);
            let conflict = match api.create(services, &service).await {
                Err(error) if error.is(StatusCode::CONFLICT) => error,
                outcome => return outcome,
            };
            // Retry later if the holder is ours: the watch may be behind, or a deleted owner of the same name may have
            // left it.
            let is_ours = |holder: Value| match owner_of(&holder) {
                Some((owner, _)) => owner == wanted.owner,
                None => metadata::is_ours(&holder) && metadata::controller(&holder).is_none(),
            };
            if api.get(services, &name).await?.is_none_or(is_ours) {
                return Err(conflict);
            }
        }
        Err(unprocessable("all of its possible names are taken by other Services"))
    }
}

fn unprocessable(message: &str) -> Error {
    Error::refused(StatusCode::UNPROCESSABLE_ENTITY, &json!({"message": message}))
}
