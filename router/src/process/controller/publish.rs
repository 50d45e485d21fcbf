//! Writes the [`Record`]s, on the controller that holds the Lease.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::StreamExt;
use futures_util::stream::iter;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::pass::{CONCURRENCY, Pass};
use super::{metadata, write};
use crate::config::compile::target_ports::TargetPorts;
use crate::kubernetes::api::RawObject;
use crate::kubernetes::secrets::record::{self, Content, PORTS_PER_RECORD, Record, recorded_ports};
use crate::kubernetes::watch::{self, Backoff, Cache};
use crate::kubernetes::{Context, Secrets};

/// A record as it is in the cluster.
#[derive(PartialEq)]
struct Stored {
    /// The Secret without its data.
    head: Secret,
    /// `None` if it cannot be parsed.
    record: Option<Record>,
}

impl Stored {
    fn read(raw: &RawObject) -> Option<Self> {
        let secret = raw.typed()?;
        Some(Self { record: Record::parse(&secret), head: Secret { data: None, ..secret } })
    }
}

/// Tells the compiler which Gateway held each port under the last leader. Retries until it has.
pub async fn restore_ports(cx: &Context) {
    let activity = cx.health.activity("reading the record of Gateways' ports".to_owned());
    let mut backoff = Backoff::default();
    loop {
        match watch::list(&cx.client, &record::collection(&cx.namespace), Record::read).await {
            Ok(records) => return cx.consumer.compiler().restore_target_ports(recorded_ports(&records)),
            Err(error) => activity.failed(&error),
        }
        backoff.wait(cx).await;
    }
}

/// Runs until it is dropped. `owner` is the ServiceAccount that owns the records.
pub async fn run(cx: &Context, owner: Option<&str>) {
    let cache = Cache::new(record::collection(&cx.namespace), Stored::read);
    let reconcile = async {
        let mut secrets_changed = cx.secrets.subscribe();
        let mut compiled = cx.health.compiled.subscribe();
        let mut pass = Pass::new(cx);
        loop {
            let ports = cx.consumer.compiler().target_ports().clone();
            if let Some(stored) = cache.all() {
                let plan = Plan::new(&cx.secrets, &ports, &stored, owner.is_some());
                plan.carry_out(&pass, owner).await;
            }
            let ports_changed = compiled.wait_for(|_| *cx.consumer.compiler().target_ports() != ports);
            pass.finish(async {
                tokio::select! {
                    () = cache.changed() => {}
                    _ = secrets_changed.changed() => {}
                    _ = ports_changed => {}
                }
            })
            .await;
        }
    };
    tokio::join!(cache.follow(cx, "the copies of Secrets"), reconcile);
}

struct Plan<'a> {
    /// Each with the Secret that it replaces, if any.
    writes: Vec<(Record, Option<&'a Secret>)>,
    deletions: Vec<&'a Secret>,
}

impl<'a> Plan<'a> {
    /// With `adopt`, a record that has no owner is written again.
    fn new(secrets: &Secrets, ports: &TargetPorts, stored: &'a [Rc<Stored>], adopt: bool) -> Self {
        let mut stored: BTreeMap<_, &Stored> = stored.iter().map(|it| (it.head.name_any(), &**it)).collect();
        let mut records = Vec::new();
        let mut all_known = true;
        for source in secrets.wanted().iter() {
            let content = secrets.known().get(source).cloned();
            let copy = Record::Copy { source: source.clone(), secret: Content(content.clone().flatten()) };
            match content {
                // An empty copy tells the routers that the original is gone. A Secret that never existed needs none.
                Some(None) if !stored.contains_key(&copy.name()) => {}
                Some(_) => records.push(copy),
                // The copy of a Secret that has not been read yet is neither written nor deleted.
                None => {
                    stored.remove(&copy.name());
                    all_known = false;
                }
            }
        }
        let mut blocks = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (target, holder) in &ports.0 {
            blocks.entry(target - target % PORTS_PER_RECORD).or_default().insert(*target, holder.clone());
        }
        records.extend(blocks.into_iter().map(|(first, holders)| Record::Ports { first, holders }));
        if all_known || stored.contains_key(&Record::Complete.name()) {
            records.push(Record::Complete);
        }
        let mut writes = Vec::new();
        for record in records {
            let before = stored.remove(&record.name());
            let is_current = before.is_some_and(|before| before.record.as_ref() == Some(&record));
            let is_orphan = before.is_some_and(|before| before.head.owner_references().is_empty());
            if !is_current || (adopt && is_orphan) {
                writes.push((record, before.map(|before| &before.head)));
            }
        }
        Self { writes, deletions: stored.into_values().map(|it| &it.head).collect() }
    }

    async fn carry_out(mut self, pass: &Pass<'_>, owner: Option<&str>) {
        let cx = pass.cx;
        let owner = match owner.filter(|_| !self.writes.is_empty()) {
            None => None,
            Some(name) => match metadata::account_reference(cx, name).await {
                Ok(reference) => Some(reference),
                Err(error) => return pass.note(Err(error), "the copies of Secrets"),
            },
        };
        let write = async |(record, before): (Record, Option<&Secret>)| {
            let blank = || metadata::named(&cx.namespace, &record.name());
            let mut secret = manifest(&record, before.map_or_else(blank, |before| before.metadata.clone()));
            if let Some(owner) = &owner {
                metadata::set_controller(&mut secret, owner.clone());
            }
            let outcome = match before {
                Some(_) => write::update(&cx.client, &secret).await,
                None => write::create(&cx.client, &secret).await,
            };
            pass.note(outcome, format!("Secret {}/{}", cx.namespace, record.name()));
        };
        let complete = self.writes.pop_if(|(record, _)| *record == Record::Complete);
        iter(self.writes).for_each_concurrent(CONCURRENCY, &write).await;
        if let Some(complete) = complete.filter(|_| !pass.has_failed()) {
            write(complete).await;
        }
        let delete = async |secret: &Secret| {
            let outcome = write::delete(&cx.client, secret).await;
            pass.note(outcome, format!("Secret {}/{}", cx.namespace, secret.name_any()));
        };
        iter(self.deletions).for_each_concurrent(CONCURRENCY, &delete).await;
    }
}

fn manifest(record: &Record, metadata: ObjectMeta) -> Secret {
    let mut secret = record.to_secret(metadata);
    metadata::mark(&mut secret, record.component());
    secret
}

#[cfg(test)]
mod tests;
