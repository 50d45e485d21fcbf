//! What happens to a request once a rule is chosen.

mod backend;
mod lanes;
pub(crate) mod session_config;
mod session_merge;

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arcstr::ArcStr;
pub use backend::{Backend, Target};
use derive_more::Display;
pub use lanes::{LaneSelection, LaneService, Lanes};
use schemars::JsonSchema;
use serde::Deserialize;
use session_config::{Affinity, Persistence};

use super::{Filter, RouteId};
use crate::protocol::message::GrpcStatus;

#[derive(Clone, Debug, Display)]
#[display("{route} rule {}", self.label())]
pub struct Rule {
    pub route: Arc<RouteId>,
    /// The rule's index in its route.
    pub index: u16,
    pub name: Option<ArcStr>,
    /// Survives a reordering of the rules. A default session name is made from it.
    pub identity: u64,
    pub filters: Box<[Filter]>,
    pub backends: Box<[Backend]>,
    pub lanes: Option<Box<Lanes>>,
    pub timeouts: Arc<Timeouts>,
    pub retry: Option<Arc<Retry>>,
    /// The effective setting, from the rule's own field or the policy with the highest precedence.
    pub persistence: Option<Arc<Persistence>>,
    /// Set by a policy. A Service's own `sessionAffinity` is on its endpoint set.
    pub affinity: Option<Arc<Affinity>>,
}

impl Rule {
    /// Why an invalid rule answers 500. Clients read this, so the error itself is left to the status and the log.
    pub(crate) const INVALID: &str = "the rule is invalid; its route's status says why";

    /// A rule that has one backend, and nothing else.
    pub(crate) fn forwarding(route: Arc<RouteId>, target: Target) -> Self {
        Self {
            route,
            index: 0,
            name: None,
            identity: 0,
            filters: Box::default(),
            backends: Box::new([Backend { weight: 1, optional: false, filters: Box::default(), target }]),
            lanes: None,
            timeouts: Timeouts::none(),
            retry: None,
            persistence: None,
            affinity: None,
        }
    }

    /// Whether one of its filters keeps some clients out. An invalid rule has lost its filters, and so may have had one.
    pub(in crate::routing) fn has_guard(&self) -> bool {
        let is_invalid =
            |backend: &Backend| matches!(&backend.target, Target::Unresolved(why) if **why == *Self::INVALID);
        self.all_filters().any(Filter::is_guard) || self.backends.iter().any(is_invalid)
    }

    fn all_filters(&self) -> impl Iterator<Item = &Filter> {
        self.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    /// The routes that it delegates to.
    pub(in crate::routing) fn children(&self) -> impl Iterator<Item = &RouteId> {
        self.backends.iter().filter_map(|it| if let Target::Route(child) = &it.target { Some(&**child) } else { None })
    }

    /// Its backends, and then the Services of its lanes.
    pub fn all_backends(&self) -> impl Iterator<Item = &Backend> {
        let of_lanes = self.lanes.iter().flat_map(|lanes| lanes.services.values()).flatten();
        self.backends.iter().chain(of_lanes.map(|service| &service.backend))
    }

    /// Whether its requests go to other rules while its optional backends are left out. Those of a rule that can refuse
    /// a request never do, because the next rule might let that request in.
    pub fn may_be_passed_over(&self) -> bool {
        self.backends.iter().any(|backend| backend.optional)
            && self.backends.iter().all(|backend| backend.optional || backend.weight == 0)
            && !self.all_filters().any(Filter::can_refuse)
    }

    /// What logs and metrics call it within its route: its name, or else its index.
    pub fn label(&self) -> Cow<'_, str> {
        self.name.as_deref().map_or_else(|| self.index.to_string().into(), Cow::from)
    }
}

/// `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timeouts {
    pub request: Option<Duration>,
    pub backend_request: Option<Duration>,
    /// For each pause in which no byte comes from either side.
    pub idle: Option<Duration>,
    /// For each try, while the router waits for the backend and has no final response head.
    pub response_head: Option<Duration>,
    /// From the end of the request's body to the end of the response, over all tries.
    pub response: Option<Duration>,
}

impl Timeouts {
    /// Most rules have no timeout, and share this value's memory.
    pub(crate) fn none() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Timeouts>> = LazyLock::new(Arc::default);
        SHARED.clone()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retry {
    pub codes: Box<[http::StatusCode]>,
    pub grpc_codes: Box<[GrpcStatus]>,
    /// The number of retries after the first attempt.
    pub attempts: u32,
    pub backoff: Duration,
    pub resend: Resend,
}

impl Retry {
    /// Whether a response is retried. A gRPC status in the trailers comes too late, since the client has had the head.
    pub fn covers(&self, head: &http::response::Parts) -> bool {
        self.codes.contains(&head.status)
            || !self.grpc_codes.is_empty()
                && GrpcStatus::in_fields(&head.headers).is_some_and(|status| self.grpc_codes.contains(&status))
    }
}

/// Which requests are tried again after a backend may have read them, and has not answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Resend {
    Never,
    #[default]
    Idempotent,
    Always,
}

impl Resend {
    pub fn covers(self, method: &http::Method) -> bool {
        self == Self::Always || self == Self::Idempotent && method.is_idempotent()
    }
}
