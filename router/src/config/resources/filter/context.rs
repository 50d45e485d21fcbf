//! What the conversion of a filter takes, and what it gives.

use std::sync::Arc;

use crate::config::resources::{ObjectKey, Reference};
use crate::routing::{AuthSettings, Edit, Filter, Share};

/// The properties of the enclosing rule that a filter is validated against.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub route: &'a ObjectKey,
    /// Every match of the rule is by path prefix, and none is `decoded`.
    pub by_prefix: bool,
}

#[derive(Debug)]
pub enum RouteFilter {
    Ready(Filter),
    /// Becomes a [`Filter`] once its backend is resolved.
    Mirror {
        backend: Box<Reference>,
        share: Share,
    },
    /// Becomes a [`Filter`] whether or not its backend can be resolved, since without it the rule would be open.
    Auth {
        backend: Box<Reference>,
        settings: Arc<AuthSettings>,
    },
}

impl RouteFilter {
    /// The backend that it names, with the field that holds the filter's settings.
    pub fn backend(&self) -> Option<(&'static str, &Reference)> {
        match self {
            Self::Ready(_) => None,
            Self::Mirror { backend, .. } => Some(("requestMirror", backend)),
            Self::Auth { backend, .. } => Some(("externalAuth", backend)),
        }
    }

    pub(super) fn edit(edit: impl Edit + 'static) -> Self {
        Self::Ready(Filter::Edit(Arc::new(edit)))
    }
}
