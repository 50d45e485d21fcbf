use serde_json::json;

use super::*;
use crate::config::resources::{Kind, Object};
use crate::kubernetes::api::tests::raw;
use crate::kubernetes::secrets::tests::{key, learn, secret, wanting};

fn written(record: &Record) -> Secret {
    manifest(record, ObjectMeta::default())
}

fn copy(name: &str, content: Option<Object>) -> Record {
    Record::Copy { source: key(name), secret: Content(content) }
}

#[test]
fn records_of_format_1_are_read_and_written_unchanged() {
    let samples: Vec<Secret> =
        serde_json::from_str(include_str!("../../../../../tests/stored/records-1.json")).unwrap();
    let ports = Record::Ports { first: 20_250, holders: BTreeMap::from([(20_251, ("uid-edge".into(), 80))]) };
    let bundle = json!({"metadata": {"name": "ca"}, "data": {"ca.crt": "bundle", "other": "text"}});
    let bundle = Object::from_json(Kind::ConfigMap, &bundle).unwrap();
    let bundle = Record::Copy { source: bundle.key().clone(), secret: Content(Some(bundle)) };
    let records = [copy("edge", secret("edge", "chain")), copy("gone", None), ports, Record::Complete, bundle];
    assert_eq!(samples.len(), records.len());
    for (sample, record) in samples.iter().zip(records) {
        assert_eq!(written(&record), *sample);
        assert_eq!(Record::parse(sample), Some(record));
    }
}

/// The records that a pass writes, and the names of those that it deletes.
fn plan(secrets: &Secrets, stored: &[Record], adopt: bool) -> (Vec<Record>, Vec<String>) {
    let stored: Vec<_> = stored.iter().map(|it| Rc::new(Stored::read(&raw(json!(written(it)))).unwrap())).collect();
    let Plan { writes, deletions } = Plan::new(secrets, &TargetPorts::default(), &stored, adopt);
    (writes.into_iter().map(|(record, _)| record).collect(), deletions.iter().map(|it| it.name_any()).collect())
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
    let stored: Vec<_> = plan.writes.iter().filter_map(|(it, _)| Record::parse(&written(it))).collect();
    assert_eq!((stored.len(), recorded_ports(&stored)), (4, ports));
}
