//! Chooses the backend and endpoint for one request, and records the state of its session.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{Method, request};
use nodeway_ebpf::hash::score;

use super::affinity::{self, Key};
use super::caller::{Caller, EligibleEndpoints};
use super::lookup::{Found, Lookup, Record, Verdict};
use super::split::{self, RuleBackend};
use super::token::Claims;
use super::{Sessions, balance, indirect, prefix};
use crate::routing::session_config::{Affinity, GatewaySessions, Mode, Persistence, Weights};
use crate::routing::{Backend, RequestView, Rule};
use crate::snapshot::{Endpoint, Snapshot};

pub struct Choice<'s> {
    pub backend: &'s Backend,
    /// `None` if the backend is a route or is unresolved, or has no endpoint that the caller can reach.
    pub endpoint: Option<&'s Endpoint>,
    pub(super) rule_backend: RuleBackend<'s>,
    /// The affinity that chose the pod, if one did.
    pub(super) affinity: Option<Key<'s>>,
    pub(super) session: Option<Session<'s>>,
}

/// The request's session state, kept for editing the response. Exists only if the rule has persistence.
pub(super) struct Session<'s> {
    pub settings: Cow<'s, Arc<Persistence>>,
    /// Used to resolve the hashes in a token to names.
    pub snapshot: &'s Snapshot,
    pub found: Option<Found<'s>>,
    /// False if `postOnly` forbids a new token for this request's method.
    pub may_issue: bool,
    /// In Prefix and Rewrite modes, the original request target. It gives the default path of a cookie without `Path`.
    pub target: Option<PathAndQuery>,
}

impl Session<'_> {
    /// The session that this request continues, on its own pod or another.
    pub fn continued(&self) -> Option<&Record> {
        self.found.as_ref().filter(|found| !matches!(found.verdict, Verdict::Rejected(_)))?.record.as_ref()
    }
}

/// The session settings that apply to one request.
struct Settings<'s> {
    persistence: Option<Cow<'s, Arc<Persistence>>>,
    affinity: Option<&'s Affinity>,
}

impl<'s> Settings<'s> {
    /// The Gateway's settings rank last, also after a Service's own `sessionAffinity`. They skip a rule that delegates.
    fn new(snapshot: &'s Snapshot, rule: &'s Rule, gateway: Option<&'s GatewaySessions>) -> Self {
        let mut own =
            Self { persistence: rule.persistence.as_ref().map(Cow::Borrowed), affinity: rule.affinity.as_deref() };
        let mut pools = split::rule_backends(snapshot, rule).filter_map(|it| it.pool);
        let Some(gateway) = gateway.filter(|_| pools.clone().next().is_some()) else { return own };
        if let (None, Some((settings, is_named))) = (&own.persistence, &gateway.persistence) {
            let named = || Cow::Owned(Arc::new(settings.named_for(rule.identity)));
            own.persistence = Some(if *is_named { Cow::Borrowed(settings) } else { named() });
        }
        own.affinity = own.affinity.or(gateway.affinity.as_ref().filter(|_| pools.all(|it| it.client_ip.is_none())));
        own
    }
}

impl Sessions {
    /// `None` if the request has no session and no backend has any weight. `gateway` has the settings of the Gateway
    /// that the request came to.
    pub fn choose<'s>(
        &self,
        snapshot: &'s Snapshot,
        rule: &'s Rule,
        gateway: Option<&'s GatewaySessions>,
        request: &RequestView,
        caller: &Caller,
    ) -> Option<Choice<'s>> {
        let Settings { persistence, affinity: policy } = Settings::new(snapshot, rule, gateway);
        let weights = persistence.as_ref().map(|settings| settings.weights).unwrap_or_default();
        let key = policy.and_then(|policy| Key::of_policy(policy, request));
        let by_weight = || match key.filter(|_| policy.is_some_and(|policy| policy.picks_backend)) {
            Some(key) => key.backend(&self.source_ips, snapshot, rule, weights, caller),
            None => split::at_random(snapshot, rule),
        };
        let drawn = (weights == Weights::EveryRequest).then(by_weight).flatten();
        let session = persistence.map(|settings| {
            let head = request.head();
            let app_sets_it = matches!(settings.mode, Mode::Prefix | Mode::Rewrite);
            Session {
                snapshot,
                found: Lookup { sessions: self, snapshot, rule, settings: &settings, weights, drawn, caller }
                    .find(request),
                may_issue: !settings.post_only || head.method == Method::POST,
                target: head.uri.path_and_query().filter(|_| app_sets_it).cloned(),
                settings,
            }
        });
        let preferred = match session.as_ref().and_then(|session| session.found.as_ref()).map(|found| found.verdict) {
            Some(Verdict::Honoured(rule_backend, endpoint)) => {
                if let Some(Record::Learned(id, claims)) = session.as_ref().and_then(Session::continued) {
                    self.learned.touch(*id, claims.backend.service, caller.now_ms);
                }
                let backend = rule_backend.backend;
                return Some(Choice { backend, endpoint: Some(endpoint), rule_backend, affinity: None, session });
            }
            Some(Verdict::Moves(rule_backend)) => Some(rule_backend),
            Some(Verdict::Rejected(_)) | None => None,
        };

        let rule_backend = preferred.or(drawn).or_else(by_weight)?;
        let affinity = key.or_else(|| Key::of_pool(rule_backend.pool?, request));
        let mut choice = Choice { backend: rule_backend.backend, endpoint: None, rule_backend, affinity, session };
        choice.endpoint = rule_backend.pool.and_then(|pool| match affinity {
            Some(key) => key.endpoint(&self.source_ips, EligibleEndpoints::new(pool, caller)),
            None => choice.next_pod(EligibleEndpoints::new(pool, caller)),
        });
        Some(choice)
    }

    /// Moves the choice to an endpoint of the same backend that is not in `tried`. If there is none, it stays as it is.
    ///
    /// The source-IP affinity entry is not changed: it covers all of the Service's ports, and ends only when its pod is
    /// not ready.
    pub fn fail_over<'s>(
        &self,
        choice: &mut Choice<'s>,
        tried: &[SocketAddr],
        caller: &Caller,
    ) -> Option<&'s Endpoint> {
        let eligible = EligibleEndpoints { pool: choice.rule_backend.pool?, caller, tried };
        // Try the pod's other address first, because a dual-stack pod may listen on only one IP family.
        let pinned = choice.endpoint.filter(|_| choice.hash().is_some());
        let next = pinned.and_then(|endpoint| eligible.pod(endpoint.pod)).or_else(|| choice.next_pod(eligible))?;
        choice.endpoint = Some(next);
        Some(next)
    }
}

impl<'s> Choice<'s> {
    /// Removes the tokens that the app is not to see. Call it once, before the filters.
    pub fn edit_request(&self, head: &mut request::Parts) {
        match &self.session {
            Some(Session { settings, .. }) if settings.mode == Mode::Prefix => prefix::strip(settings, head),
            Some(Session { settings, .. }) if settings.indirect => indirect::remove(settings, head),
            _ => {}
        }
    }

    pub(crate) fn has_persistence(&self) -> bool {
        self.session.is_some()
    }

    /// Whether the request came with a session or an affinity key.
    pub(crate) fn is_sticky(&self) -> bool {
        self.hash().is_some()
    }

    /// Moves the choice to the first of `addresses` that is an endpoint of one of the rule's backends, if any is.
    pub(crate) fn pin(
        &mut self,
        snapshot: &'s Snapshot,
        rule: &'s Rule,
        caller: &Caller,
        mut addresses: impl Iterator<Item = SocketAddr>,
    ) {
        // Two backends may share pods, and then the one that was chosen is kept.
        let backends = std::iter::once(self.rule_backend).chain(split::rule_backends(snapshot, rule));
        let pinned = addresses.find_map(|address| {
            backends.clone().find_map(|backend| {
                let endpoint = backend.pool?.endpoints.iter().find(|endpoint| endpoint.address == address)?;
                EligibleEndpoints::new(backend.pool?, caller).pod(endpoint.pod).map(|_| (backend, endpoint))
            })
        });
        if let Some((rule_backend, endpoint)) = pinned {
            (self.backend, self.endpoint, self.rule_backend) = (rule_backend.backend, Some(endpoint), rule_backend);
        }
    }

    fn next_pod(&self, eligible: EligibleEndpoints<'s, '_>) -> Option<&'s Endpoint> {
        match (self.affinity, self.hash()) {
            (Some(key), _) => key.highest_scoring(eligible),
            (None, Some(hash)) => affinity::highest_scoring(eligible, hash, false),
            (None, None) => balance::pick(eligible.pool, eligible.caller, eligible.tried),
        }
    }

    /// The hash key for a request with affinity or a session. A session whose pod is gone is hashed too, so that its
    /// concurrent requests reach the same new pod through any node.
    fn hash(&self) -> Option<u64> {
        self.affinity.map(|key| key.hash()).or_else(|| {
            let Claims { issued_ms, pod, .. } = *self.session.as_ref()?.continued()?.claims();
            Some(score(issued_ms, pod.0))
        })
    }
}
