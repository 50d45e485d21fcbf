//! The objects in one file, and the changes between two states of all files.

use std::path::Path;
use std::sync::Arc;

use ahash::HashMap;

use super::Error;
use crate::config::compile::Change;
use crate::config::resources::{Object, ObjectKey, Severity, read_documents};

#[derive(Clone, Default)]
pub struct Contents(Arc<[Object]>);

impl Contents {
    /// An object that is the same as in `before` is taken from there, so that it shares its memory with the compiler.
    pub fn parse(path: &Path, text: &str, before: &Self) -> Result<Self, Error> {
        let known = winners(std::slice::from_ref(before));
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
        Ok(Self(objects.into()))
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.0.iter()
    }
}

/// The changes from `before` to `after`. If two objects have the same key, the later one wins.
pub fn difference(before: &[Contents], after: &[Contents]) -> Vec<Change> {
    let old = winners(before);
    let new = winners(after);
    let deleted = old.keys().filter(|key| !new.contains_key(*key));
    let mut changes: Vec<_> = deleted.map(|key| Change::Delete(ObjectKey::clone(key))).collect();
    for object in after.iter().flat_map(Contents::objects) {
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

fn is_same_version(one: &Object, other: &Object) -> bool {
    one.meta().fingerprint == other.meta().fingerprint
}

fn winners(files: &[Contents]) -> HashMap<&ObjectKey, &Object> {
    files.iter().flat_map(Contents::objects).map(|object| (object.key(), object)).collect()
}
