//! Writes the [`Record`]s, on the controller that holds the Lease.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::StreamExt;
use futures_util::stream::iter;
use serde_json::Value;
use tokio::sync::{Notify, watch};

use super::record::{self, Content, PORTS_PER_RECORD, Record};
use super::store::Secrets;
use crate::compile::target_ports::TargetPorts;
use crate::resources::Kind;
use crate::source::cluster::api::Collection;
use crate::source::cluster::pass::{CONCURRENCY, Pass};
use crate::source::cluster::reflector::Reflector;
use crate::source::cluster::watch::follow;
use crate::source::cluster::{Context, json, metadata};

/// A record as it is in the cluster.
#[derive(PartialEq)]
pub struct Stored {
    /// The Secret without its data.
    head: Value,
    /// `None` if it cannot be parsed.
    record: Option<Record>,
}

impl Stored {
    pub fn read(secret: Value) -> Option<Self> {
        let record = Record::parse(&secret);
        let mut head = json::without_managed_fields(secret)?;
        json::set(&mut head, &["data"], Value::Null);
        Some(Self { head, record })
    }
}

/// Runs until it is dropped. `owner` is the ServiceAccount that owns the records.
pub async fn run(cx: &Context, secrets: &Secrets, mut compiled: watch::Receiver<()>, owner: Option<&str>) {
    let (changed, mut secrets_changed) = (Notify::new(), secrets.subscribe());
    let reflector = Reflector::new(Stored::read, &changed);
    let reconcile = async {
        let mut pass = Pass::new(cx);
        loop {
            let ports = cx.consumer.compiler().target_ports().clone();
            if let Some(stored) = reflector.all() {
                let plan = Plan::new(secrets, &ports, &stored, owner.is_some());
                plan.carry_out(&pass, owner).await;
            }
            let ports_changed = compiled.wait_for(|()| *cx.consumer.compiler().target_ports() != ports);
            pass.finish(async {
                tokio::select! {
                    () = changed.notified() => {}
                    _ = secrets_changed.changed() => {}
                    _ = ports_changed => {}
                }
            })
            .await;
        }
    };
    tokio::join!(follow(cx, "the copies of Secrets", record::collection(&cx.namespace), &reflector), reconcile);
}

pub struct Plan<'a> {
    /// Each with the Secret that it replaces, if any.
    pub writes: Vec<(Record, Option<&'a Value>)>,
    pub deletions: Vec<&'a Value>,
}

impl<'a> Plan<'a> {
    /// With `adopt`, a record that has no owner is written again.
    pub fn new(secrets: &Secrets, ports: &TargetPorts, stored: &'a [Rc<Stored>], adopt: bool) -> Self {
        let mut stored: BTreeMap<_, &Stored> = stored.iter().map(|it| (json::name(&it.head), &**it)).collect();
        let (mut records, mut all_known) = (Vec::new(), true);
        for source in secrets.wanted().iter() {
            let content = secrets.known().get(source).cloned();
            let copy = Record::Copy { source: source.clone(), secret: Content(content.clone().flatten()) };
            match content {
                // An empty copy tells the routers that the original is gone. A Secret that never existed needs none.
                Some(None) if !stored.contains_key(&*copy.name()) => {}
                Some(_) => records.push(copy),
                None => {
                    stored.remove(&*copy.name());
                    all_known = false;
                }
            }
        }
        let mut blocks = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (target, holder) in &ports.0 {
            blocks.entry(target - target % PORTS_PER_RECORD).or_default().insert(*target, holder.clone());
        }
        records.extend(blocks.into_iter().map(|(first, holders)| Record::Ports { first, holders }));
        if all_known || stored.contains_key(&*Record::Complete.name()) {
            records.push(Record::Complete);
        }
        let writes = records.into_iter().filter_map(|record| match stored.remove(&*record.name()) {
            Some(it) if it.record.as_ref() == Some(&record) && (!adopt || metadata::has_owner(&it.head)) => None,
            before => Some((record, before.map(|it| &it.head))),
        });
        Self { writes: writes.collect(), deletions: stored.into_values().map(|it| &it.head).collect() }
    }

    async fn carry_out(mut self, pass: &Pass<'_>, owner: Option<&str>) {
        let (cx, secrets) = (pass.cx, &Collection::of(Kind::Secret).within(&pass.cx.namespace));
        let owner = match owner.filter(|_| !self.writes.is_empty()) {
            None => None,
            Some(name) => match metadata::account_reference(&cx.api, &cx.namespace, name).await {
                Ok(reference) => Some(reference),
                Err(error) => {
                    pass.note(Err(error), "the copies of Secrets");
                    return;
                }
            },
        };
        let write = async |(record, before): (Record, Option<&Value>)| {
            let mut secret = record.to_secret(before.map_or(&Value::Null, |before| &before["metadata"]));
            owner.iter().for_each(|owner| metadata::set_controller(&mut secret, owner.clone()));
            let outcome = match before {
                Some(_) => cx.api.replace(secrets, &secret).await,
                None => cx.api.create(secrets, &secret).await,
            };
            pass.note(outcome, format!("Secret {}/{}", cx.namespace, record.name()));
        };
        let complete = self.writes.pop_if(|(record, _)| *record == Record::Complete);
        iter(self.writes).for_each_concurrent(CONCURRENCY, &write).await;
        if let Some(complete) = complete.filter(|_| !pass.has_failed()) {
            write(complete).await;
        }
        let delete = async |secret: &Value| {
            pass.note(cx.api.delete(secrets, secret).await, format!("Secret {}/{}", cx.namespace, json::name(secret)));
        };
        iter(self.deletions).for_each_concurrent(CONCURRENCY, &delete).await;
    }
}
