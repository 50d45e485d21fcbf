//! The objects in one file, and the changes between two states of all files.

use std::path::Path;
use std::sync::Arc;

use ahash::{HashMap, HashSet};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Error;
use crate::config::compile::Change;
use crate::config::resources::{Object, ObjectKey, Severity, read_documents};

#[derive(Clone, Default)]
pub struct Contents {
    objects: Arc<[Object]>,
    /// A hash of each object's namespace and name, so that a search need not read the objects.
    names: Arc<[u64]>,
}

impl Contents {
    /// An object that is the same as in `before` is taken from there, so that it shares its memory with the compiler.
    pub fn parse(path: &Path, text: &str, before: &Self) -> Result<Self, Error> {
        let known = winners(before.objects());
        let mut objects = Vec::new();
        let read = read_documents(text, &Arc::from(path), |document| match document.object {
            Some(object) => {
                let unchanged = known.get(object.key()).filter(|old| is_same_version(old, &object));
                objects.push(unchanged.map_or(object, |old| Object::clone(old)));
            }
            None => {
                for error in document.findings.iter().filter(|finding| finding.severity == Severity::Error) {
                    tracing::error!("{}:{}: an object is skipped: {error}", path.display(), error.line.unwrap_or(1));
                }
            }
        });
        read.map_err(Error::syntax(path))?;
        let name = |key: &ObjectKey| xxh3_64_with_seed(key.name.as_bytes(), xxh3_64(key.namespace.as_bytes()));
        Ok(Self { names: objects.iter().map(Object::key).map(name).collect(), objects: objects.into() })
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.iter()
    }
}

/// The changes from `before` to `after`. If two objects have the same key, the later one wins.
pub fn difference(before: &[Contents], after: &[Contents]) -> Vec<Change> {
    let [before, after] = in_question(before, after);
    let old = winners(before.iter().copied());
    let new = winners(after.iter().copied());
    let deleted = old.keys().filter(|key| !new.contains_key(*key));
    let mut changes: Vec<_> = deleted.map(|key| Change::Delete(ObjectKey::clone(key))).collect();
    for object in after {
        let winner = new[object.key()];
        if old.get(object.key()).is_some_and(|old| is_same_version(old, winner)) {
            continue;
        }
        if std::ptr::eq(winner, object) {
            changes.push(Change::Put(object.clone()));
        } else {
            tracing::warn!("{} is defined more than once, and the last definition is used", object.key());
        }
    }
    changes
}

/// The objects of both states that share a name with one in a file that has changed or moved. No other can differ.
fn in_question<'a>(before: &'a [Contents], after: &'a [Contents]) -> [Vec<&'a Object>; 2] {
    let is_same = |(old, new): &(&Contents, &Contents)| Arc::ptr_eq(&old.objects, &new.objects);
    let leading = before.iter().zip(after).take_while(is_same).count();
    let trailing = before[leading..].iter().rev().zip(after[leading..].iter().rev()).take_while(is_same).count();
    let changed = [before, after].into_iter().flat_map(|files| &files[leading..files.len() - trailing]);
    let names: HashSet<u64> = changed.flat_map(|file| file.names.iter().copied()).collect();
    [before, after].map(|files| {
        let all = files.iter().flat_map(|file| file.names.iter().zip(file.objects()));
        all.filter(|(name, _)| names.contains(*name)).map(|(_, object)| object).collect()
    })
}

fn is_same_version(one: &Object, other: &Object) -> bool {
    one.meta().fingerprint == other.meta().fingerprint
}

fn winners<'a>(objects: impl Iterator<Item = &'a Object>) -> HashMap<&'a ObjectKey, &'a Object> {
    objects.map(|object| (object.key(), object)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::resources::Kind;
    use crate::config::resources::tests::manifest;

    /// A Namespace for each letter, whose generation is `version`.
    fn file(names: &str, version: u8) -> Contents {
        let namespace = |name| manifest(Kind::Namespace, &format!("ns-{name}, generation: {version}"), "");
        Contents::parse(Path::new("f"), &names.chars().map(namespace).collect::<String>(), &Contents::default())
            .unwrap()
    }

    #[test]
    fn a_change_reads_no_object_of_another_file_but_one_of_the_same_name() {
        let before = [file("abc", 1), file("d", 1), file("ef", 1)];
        let after = [before[0].clone(), file("ad", 2), before[2].clone()];
        let names = |objects: Vec<&Object>| objects.iter().map(|it| &it.key().name[3..]).collect::<String>();
        assert_eq!(in_question(&before, &after).map(names), ["ad", "aad"]);
    }

    #[test]
    fn the_changes_lead_to_the_last_definitions_whichever_files_come_go_or_move() {
        let files = [file("ab", 1), file("bc", 2), file("ac", 3), file("d", 4), file("", 5), file("dd", 6)];
        let mut random = fastrand::Rng::with_seed(0);
        let mut before = Vec::new();
        let mut applied = HashMap::default();
        for _ in 0..500 {
            let mut after = files.to_vec();
            random.shuffle(&mut after);
            after.truncate(random.usize(..=files.len()));
            for change in difference(&before, &after) {
                match change {
                    Change::Put(object) => applied.insert(object.key().clone(), object.meta().generation),
                    Change::Delete(key) => applied.remove(&key),
                };
            }
            let all = after.iter().flat_map(Contents::objects);
            let wanted: HashMap<_, _> = all.map(|it| (it.key().clone(), it.meta().generation)).collect();
            assert_eq!(applied, wanted);
            before = after;
        }
    }
}
