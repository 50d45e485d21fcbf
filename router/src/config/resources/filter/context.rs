//! What the conversion of a filter takes, and what it gives.

use std::sync::Arc;

use crate::config::resources::{ObjectKey, Reference};
use crate::routing::{Edit, Filter};

/// The properties of the enclosing rule that a filter is validated against.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub route: &'a ObjectKey,
    /// Every match of the rule is by path prefix.
    pub by_prefix: bool,
}

#[derive(Debug)]
pub enum RouteFilter {
    Ready(Filter),
    /// Becomes a [`Filter`] once its backend is resolved.
    Mirror {
        backend: Box<Reference>,
        numerator: u32,
        denominator: u32,
    },
}

impl RouteFilter {
    pub(super) fn edit(edit: impl Edit + 'static) -> Self {
        Self::Ready(Filter::Edit(Arc::new(edit)))
    }
}
