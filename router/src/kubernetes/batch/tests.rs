use serde_json::json;

use super::*;
use crate::config::resources::Kind;

fn object(kind: Kind, name: &str) -> Object {
    Object::from_json(kind, &json!({"metadata": {"name": name}, "spec": {}})).unwrap()
}

fn key(kind: Kind, name: &str) -> ObjectKey {
    object(kind, name).key().clone()
}

fn taken(batch: &mut Batch, known: &[ObjectKey]) -> Vec<String> {
    let describe = |change| match change {
        Change::Put(object) => format!("put {}", object.key().name),
        Change::Delete(key) => format!("delete {}", key.name),
    };
    let mut changes: Vec<_> = batch.take(known.iter()).into_iter().map(describe).collect();
    changes.sort();
    changes
}

#[test]
fn nothing_is_due_until_every_kind_has_been_listed() {
    let (mut batch, now) = (Batch::new([Kind::Service, Kind::Pod]), Instant::now());
    batch.replace(Kind::Service, vec![object(Kind::Service, "a")]);
    assert_eq!([batch.due(now), batch.due(now + MAX_BATCH_DELAY * 100)], [Due::NotYet, Due::NotYet]);
    batch.replace(Kind::Pod, Vec::new());
    assert_eq!(batch.due(now), Due::Now);
}

#[test]
fn an_empty_cluster_is_a_configuration_too() {
    let mut batch = Batch::new([Kind::Service]);
    batch.replace(Kind::Service, Vec::new());
    assert_eq!(batch.due(Instant::now()), Due::Now);
    assert!(taken(&mut batch, &[]).is_empty());
    assert_eq!(batch.due(Instant::now()), Due::NotYet);
}

#[test]
fn a_relist_deletes_what_it_leaves_out_of_its_own_kind_only() {
    let known = [key(Kind::Service, "kept"), key(Kind::Service, "gone"), key(Kind::Pod, "pod")];
    let mut batch = Batch::new([]);
    batch.put(object(Kind::Service, "came-and-went"));
    batch.replace(Kind::Service, vec![object(Kind::Service, "kept"), object(Kind::Service, "new")]);
    assert_eq!(taken(&mut batch, &known), ["delete gone", "put kept", "put new"]);
    batch.put(object(Kind::Service, "later"));
    assert_eq!(taken(&mut batch, &known), ["put later"]);
}

#[test]
fn the_last_word_on_an_object_counts() {
    let mut batch = Batch::new([]);
    batch.replace(Kind::Service, vec![object(Kind::Service, "a")]);
    batch.delete(key(Kind::Service, "a"));
    batch.delete(key(Kind::Service, "b"));
    batch.put(object(Kind::Service, "b"));
    assert_eq!(taken(&mut batch, &[key(Kind::Service, "a")]), ["delete a", "put b"]);
}

#[test]
fn changes_wait_for_a_list_but_not_for_ever() {
    let (mut batch, now) = (Batch::new([]), Instant::now());
    batch.set_listing(Kind::Service, true);
    batch.put(object(Kind::Pod, "a"));
    assert_eq!(batch.due(now), Due::At(now + MAX_BATCH_DELAY));
    assert_eq!(batch.due(now + MAX_BATCH_DELAY), Due::Now);
    batch.set_listing(Kind::Service, false);
    assert_eq!(batch.due(now), Due::Now);
}
