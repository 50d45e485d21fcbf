use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use kube::runtime::watcher::Event;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::gate::MAX_HOLD;
use super::originals::Index;
use super::*;
use crate::config::compile::references::secrets_named_by;
use crate::config::compile::{CONTROLLER_NAME, Change, Compiler, Mode, Options};
use crate::config::resources::tests::{manifest, parse};
use crate::config::resources::{Kind, Object, ObjectKey};
use crate::kubernetes::Secrets;
use crate::kubernetes::api::tests::raw;
use crate::kubernetes::watch::Observer;

pub fn key(name: &str) -> ObjectKey {
    ObjectKey::new(Kind::Secret, "default", name)
}

fn secret_json(name: &str, version: &str) -> Value {
    let data = json!({"tls.crt": BASE64_STANDARD.encode(version), "tls.key": "a2V5", "password": "c2VjcmV0"});
    let labels = json!({"app.kubernetes.io/instance": "shop"});
    json!({"metadata": {"namespace": "default", "name": name, "resourceVersion": version, "labels": labels}, "data": data})
}

pub fn secret(name: &str, version: &str) -> Option<Object> {
    Some(Object::from_json(Kind::Secret, &secret_json(name, version)).unwrap())
}

pub fn wanting(names: &[&str]) -> Secrets {
    let secrets = Secrets::default();
    secrets.set_wanted(names.iter().map(|name| key(name)).collect());
    secrets
}

pub fn learn(secrets: &Secrets, name: &str, content: Option<Object>) {
    secrets.known_mut().insert(key(name), content);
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
        let mut router = Self(Gate::new(secrets, SecretSource::Copies, true), compiler, Instant::now());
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
    secrets.known_mut().clear();
    assert_eq!(router.after(Duration::ZERO, vec![]), "names old, has old");
    learn(&secrets, "old", None);
    assert_eq!(router.after(Duration::ZERO, vec![]), "names old, has ");
}

#[test]
fn only_wanted_secrets_are_kept_and_only_existing_ones_are_fetched() {
    let secrets = wanting(&["used"]);
    let index = Index::new(&secrets, Kind::Secret);
    let object = |name, version| raw(secret_json(name, version));
    let seen = |name, version| index.read(&object(name, version));
    let list =
        [Event::Init, Event::InitApply(object("used", "1")), Event::InitApply(object("other", "2")), Event::InitDone];
    for event in list {
        index.observe(event);
    }
    index.observe(Event::Apply(object("other", "3")));
    assert_eq!(Vec::from_iter(secrets.known().keys()), [&key("used")]);

    secrets.set_wanted([key("other"), key("absent")].into());
    assert_eq!(index.unknown(), [key("other")]);
    index.fetched(seen("other", "2"));
    assert_eq!(index.unknown(), [key("other")], "an old version was taken");
    index.fetched(seen("other", "3"));
    let state = || ["used", "other", "absent"].map(|name| secrets.known().get(&key(name)).map(Option::is_some));
    assert_eq!(state(), [None, Some(true), Some(false)]);

    index.observe(Event::Apply(object("absent", "4")));
    index.observe(Event::Delete(object("other", "5")));
    assert_eq!(state(), [None, Some(false), Some(true)]);
}
