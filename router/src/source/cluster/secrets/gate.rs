//! Merges Secrets into the changes for the compiler, so that a Gateway and its certificates take effect together.

use std::time::Duration;

use ahash::HashMap;
use tokio::time::Instant;

use super::store::Secrets;
use crate::compile::references::{References, secrets_named_by};
use crate::compile::{Change, Compiler};
use crate::resources::{Kind, Object, ObjectKey};

/// How long the previous version of an object is served while a Secret that it newly names is read.
pub(super) const MAX_HOLD: Duration = Duration::from_secs(5);

pub struct Gate<'a> {
    secrets: &'a Secrets,
    /// Whether a new object waits too. A read-only router cannot tell a missing Secret from one that is not copied yet.
    holds_new: bool,
    /// Without Gateways, only ConfigMaps are read.
    reads_secrets: bool,
    references: References,
    /// Each object that waits for a Secret, with its deadline.
    held: HashMap<ObjectKey, (Object, Instant)>,
    /// The fingerprint of each Secret that the compiler has.
    served: HashMap<ObjectKey, u64>,
    started: bool,
}

impl<'a> Gate<'a> {
    pub fn new(secrets: &'a Secrets, holds_new: bool, reads_secrets: bool) -> Self {
        let (references, held, served) = Default::default();
        Self { secrets, holds_new, reads_secrets, references, held, served, started: false }
    }

    /// Updates which Secrets are wanted. Call it before [`Self::admit`].
    pub fn announce(&mut self, changes: &[Change]) {
        if self.references.apply(changes) || !self.started {
            let mut wanted = self.references.secrets();
            wanted.retain(|key| self.reads_secrets || key.kind == Kind::ConfigMap);
            self.secrets.set_wanted(wanted);
        }
    }

    /// The changes to apply now: `changes` without those that must wait, those that need wait no longer, and Secrets.
    pub fn admit(&mut self, mut changes: Vec<Change>, compiler: &Compiler, now: Instant) -> Vec<Change> {
        let (wanted, known) = (self.secrets.wanted(), self.secrets.known());
        let (started, holds_new) = (std::mem::replace(&mut self.started, true), self.holds_new);
        let must_wait = |object: &Object| {
            let mut unknown = secrets_named_by(object).filter(|it| wanted.contains(it) && !known.contains_key(it));
            unknown.any(|secret| match compiler.object(object.key()) {
                Some(before) => secrets_named_by(&before).all(|named| named != secret),
                // Until a new policy takes effect, its targets would get requests in the clear.
                None => started && holds_new && !matches!(object, Object::Policy(_)),
            })
        };
        changes.retain(|change| {
            let deadline = self.held.remove(change.key()).map_or(now + MAX_HOLD, |(_, deadline)| deadline);
            let Change::Put(object) = change else { return true };
            let waits = must_wait(object);
            self.held.extend(waits.then(|| (object.key().clone(), (object.clone(), deadline))));
            !waits
        });
        let released = self.held.extract_if(|_, (object, deadline)| *deadline <= now || !must_wait(object));
        changes.extend(released.map(|(_, (object, _))| Change::Put(object)));

        for secret in wanted.iter().filter_map(|key| known.get(key)?.as_ref()) {
            let fingerprint = secret.meta().fingerprint;
            if self.served.insert(secret.key().clone(), fingerprint) != Some(fingerprint) {
                changes.push(Change::Put(secret.clone()));
            }
        }
        let previous: Vec<_> = self.held.keys().filter_map(|key| compiler.object(key)).collect();
        let still_used: ahash::HashSet<_> = previous.iter().flat_map(secrets_named_by).collect();
        let dropped = self.served.extract_if(|key, _| {
            matches!(known.get(key), Some(None)) || !(wanted.contains(key) || still_used.contains(key))
        });
        changes.extend(dropped.map(|(key, _)| Change::Delete(key)));
        changes
    }

    pub fn held(&self) -> impl Iterator<Item = &ObjectKey> {
        self.held.keys()
    }

    /// When [`Self::admit`] must be called again, even if nothing changes.
    pub fn deadline(&self) -> Option<Instant> {
        self.held.values().map(|(_, deadline)| *deadline).min()
    }
}
