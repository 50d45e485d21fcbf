//! The state for resolving references. `attach`, `backends` and `link` add the methods.

use super::pools::Pools;
use super::store::{Index, Shared, Store};
use super::{Mode, Problem, Reason};
use crate::resources::ObjectKey;

/// Resolves references against the current objects. Routing and status both use it, so they always agree.
#[derive(Clone, Copy)]
pub struct Linker<'a> {
    pub store: &'a Store,
    pub pools: &'a Pools,
    pub mode: Mode,
}

impl<T> Index<T> {
    /// An object that another refers to, or why it cannot be used.
    pub fn require(&self, key: &ObjectKey, reason: Reason) -> Result<&Shared<T>, Problem> {
        match self.get(key) {
            Some(object) if object.meta.fault.is_none() => Ok(object),
            Some(_) => Err(Problem::invalid(reason, key)),
            None => Err(Problem::missing(reason, key)),
        }
    }
}
