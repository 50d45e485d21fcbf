use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::gate::MAX_HOLD;
use super::originals::Index;
use super::record::Content;
use super::*;
use crate::compile::references::secrets_named_by;
use crate::compile::{CONTROLLER_NAME, Change, Compiler, Mode, Options};
use crate::resources::tests::{manifest, parse};
use crate::resources::{Kind, ObjectKey};
use crate::source::cluster::controller::publish::{Plan, Stored};
use crate::source::cluster::json;
use crate::source::cluster::watch::Observer;

fn key(name: &str) -> ObjectKey {
    ObjectKey::new(Kind::Secret, "default", name)
}

fn secret_json(name: &str, version: &str) -> Value {
    let data = json!({"tls.crt": BASE64_STANDARD.encode(version), "tls.key": "a2V5", "password": "c2VjcmV0"});
    let labels = json!({"app.kubernetes.io/instance": "shop"});
    json!({"metadata": {"namespace": "default", "name": name, "resourceVersion": version, "labels": labels}, "data": data})
}

fn secret(name: &str, version: &str) -> Option<Object> {
    Some(Object::from_json(Kind::Secret, &secret_json(name, version)).unwrap())
}

fn wanting(names: &[&str]) -> Secrets {
    let secrets = Secrets::default();
    secrets.set_wanted(names.iter().map(|name| key(name)).collect());
    secrets
}

fn learn(secrets: &Secrets, name: &str, content: Option<Object>) {
    secrets.edit(|_, known| drop(known.insert(key(name), content)));
}

fn changes(text: &str) -> Vec<Change> {
    parse(text).objects.into_iter().map(Change::Put).collect()
}

fn gateway(certificate: &str) -> String {
    let listener =
        format!("{{name: a, port: 443, protocol: HTTPS, tls: {{certificateRefs: [{{name: {certificate}}}]}}}}");
    manifest(Kind::Gateway, "edge", &format!("spec: {{gatewayClassName: nodeway, listeners: [{listener}]}}"))
}

/// A compiler behind a gate, which serves the Gateway `edge` with the Secret `old`.
struct Router<'a>(Gate<'a>, Compiler, Instant);

impl<'a> Router<'a> {
    fn new(secrets: &'a Secrets) -> Self {
        let compiler = Compiler::new(Options { node_name: None, mode: Mode::Cluster, ..Options::default() });
        let mut router = Self(Gate::new(secrets, false, true), compiler, Instant::now());
        let class = manifest(Kind::GatewayClass, "nodeway", &format!("spec: {{controllerName: {CONTROLLER_NAME}}}"));
        learn(secrets, "old", secret("old", "1"));
        assert_eq!(router.after(Duration::ZERO, changes(&(class + &gateway("old")))), "names old, has old");
        router
    }

    fn after(&mut self, time: Duration, changes: Vec<Change>) -> String {
        let Self(gate, compiler, start) = self;
        gate.announce(&changes);
        let admitted = gate.admit(changes, compiler, *start + time);
        compiler.apply(admitted);
        let gateway = compiler.object(&ObjectKey::new(Kind::Gateway, "default", "edge"));
        let named: Vec<_> = gateway.iter().flat_map(secrets_named_by).map(|key| key.name).collect();
        let present: Vec<_> = compiler.keys().filter(|key| key.kind == Kind::Secret).map(|key| &*key.name).collect();
        format!("names {}, has {}", named.join(" "), present.join(" "))
    }
}

#[test]
fn a_gateway_and_its_new_certificate_take_effect_together() {
    let secrets = Secrets::default();
    let mut router = Router::new(&secrets);
    assert_eq!(router.after(Duration::ZERO, changes(&gateway("new"))), "names old, has old");
    assert_eq!(*secrets.wanted(), [key("new")].into());
    learn(&secrets, "new", secret("new", "1"));
    assert_eq!(router.after(Duration::ZERO, vec![]), "names new, has new");
    assert_eq!(router.0.deadline(), None);
}

#[test]
fn a_gateway_waits_for_a_secret_no_longer_than_the_limit_and_not_to_be_deleted() {
    let secrets = Secrets::default();
    let mut router = Router::new(&secrets);
    router.after(Duration::ZERO, changes(&gateway("a")));
    assert_eq!(router.after(MAX_HOLD / 2, changes(&gateway("b"))), "names old, has old");
    assert_eq!(router.after(MAX_HOLD, vec![]), "names b, has ");
    router.after(MAX_HOLD, changes(&gateway("c")));
    let deletion = Change::Delete(ObjectKey::new(Kind::Gateway, "default", "edge"));
    assert_eq!(router.after(MAX_HOLD, vec![deletion]), "names , has ");
    assert_eq!(router.after(MAX_HOLD * 3, vec![]), "names , has ");
}

#[test]
fn a_certificate_outlasts_its_copy_and_not_its_original() {
    let secrets = Secrets::default();
    let mut router = Router::new(&secrets);
    secrets.edit(|_, known| known.clear());
    assert_eq!(router.after(Duration::ZERO, vec![]), "names old, has old");
    learn(&secrets, "old", None);
    assert_eq!(router.after(Duration::ZERO, vec![]), "names old, has ");
}

#[test]
fn only_wanted_secrets_are_kept_and_only_existing_ones_are_fetched() {
    let secrets = wanting(&["used"]);
    let index = Index::new(&secrets, Kind::Secret);
    let seen = |name, version| index.read(secret_json(name, version)).unwrap();
    index.replace(vec![seen("used", "1"), seen("other", "2")], "v1");
    index.put(seen("other", "3"));
    assert_eq!(Vec::from_iter(secrets.known().keys()), [&key("used")]);

    secrets.set_wanted([key("other"), key("absent")].into());
    assert_eq!(index.unknown(), [key("other")]);
    index.fetched(seen("other", "2"));
    assert_eq!(index.unknown(), [key("other")], "an old version was taken");
    index.fetched(seen("other", "3"));
    let state = || ["used", "other", "absent"].map(|name| secrets.known().get(&key(name)).map(Option::is_some));
    assert_eq!(state(), [None, Some(true), Some(false)]);

    index.put(seen("absent", "4"));
    index.delete("default", "other");
    assert_eq!(state(), [None, Some(false), Some(true)]);
}

fn copy(name: &str, content: Option<Object>) -> Record {
    Record::Copy { source: key(name), secret: Content(content) }
}

#[test]
fn records_of_format_1_are_read_and_written_unchanged() {
    let samples: Vec<Value> = serde_json::from_str(include_str!("../../../../../tests/stored/records-1.json")).unwrap();
    let ports = Record::Ports { first: 20_250, holders: BTreeMap::from([(20_251, ("uid-edge".into(), 80))]) };
    let bundle = json!({"metadata": {"name": "ca"}, "data": {"ca.crt": "bundle", "other": "text"}});
    let bundle = Object::from_json(Kind::ConfigMap, &bundle).unwrap();
    let bundle = Record::Copy { source: bundle.key().clone(), secret: Content(Some(bundle)) };
    let records = [copy("edge", secret("edge", "chain")), copy("gone", None), ports, Record::Complete, bundle];
    assert_eq!(samples.len(), records.len());
    for (sample, record) in samples.iter().zip(records) {
        assert_eq!(record.to_secret(&Value::Null), *sample);
        assert_eq!(Record::parse(sample), Some(record));
    }
}

/// The records that a pass writes, and the names of those that it deletes.
fn plan(secrets: &Secrets, stored: &[Record], adopt: bool) -> (Vec<Record>, Vec<String>) {
    let stored: Vec<_> = stored.iter().map(|it| Rc::new(Stored::read(it.to_secret(&Value::Null)).unwrap())).collect();
    let Plan { writes, deletions } = Plan::new(secrets, &TargetPorts::default(), &stored, adopt);
    (writes.into_iter().map(|(record, _)| record).collect(), deletions.iter().map(|it| json::name(it).into()).collect())
}

#[test]
fn copies_follow_their_originals() {
    let secrets = wanting(&["same", "renewed", "deleted", "absent", "unread"]);
    for (name, content) in
        [("same", secret("same", "1")), ("renewed", secret("renewed", "2")), ("deleted", None), ("absent", None)]
    {
        learn(&secrets, name, content);
    }
    let stored = ["same", "renewed", "deleted", "unread", "unused"].map(|name| copy(name, secret(name, "1")));
    let writes = vec![copy("deleted", None), copy("renewed", secret("renewed", "2"))];
    assert_eq!(plan(&secrets, &stored, false), (writes, vec![stored[4].name()]));
    learn(&secrets, "unread", secret("unread", "1"));
    assert_eq!(plan(&secrets, &stored, false).0.last(), Some(&Record::Complete));
}

#[test]
fn an_orphaned_record_is_adopted() {
    let written = |adopt| plan(&wanting(&[]), &[Record::Complete], adopt).0;
    assert_eq!([written(false), written(true)], [vec![], vec![Record::Complete]]);
}

#[test]
fn the_holders_of_ports_come_back_from_their_records() {
    let holders = [20_000, 20_249, 20_250, 29_999].map(|target| (target, (format!("uid-{target}").into(), 80)));
    let ports = TargetPorts(holders.into_iter().collect());
    let plan = Plan::new(&wanting(&[]), &ports, &[], false);
    let stored: Vec<_> = plan.writes.iter().filter_map(|(it, _)| Record::parse(&it.to_secret(&Value::Null))).collect();
    assert_eq!((stored.len(), recorded_ports(&stored)), (4, ports));
}
