//! Chooses the backend and endpoint for one request, and records the state of its session.

use std::borrow::Cow;
use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{Method, request};

use super::affinity::Key;
use super::lookup::{Found, Record};
use super::settings::Settings;
use super::start::{Start, Starts};
use super::token::Claims;
use super::verdict::{Validator, Verdict};
use super::{Sessions, browser, indirect, prefix};
use crate::routing::balance;
use crate::routing::balance::caller::{Caller, EligibleEndpoints, Entrance};
use crate::routing::balance::split::{self, RuleBackend};
use crate::routing::counts::{SessionId, Visit};
use crate::routing::session_config::{Mode, Persistence, Weights};
use crate::routing::snapshot::{Endpoint, Snapshot};
use crate::routing::{Backend, RequestView, Rule};

pub struct Choice<'s> {
    pub backend: &'s Backend,
    /// `None` if the backend is a route or is unresolved, or has no endpoint that the caller can reach.
    pub endpoint: Option<&'s Endpoint>,
    pub(super) rule_backend: RuleBackend<'s>,
    /// The affinity that chose the pod, if one did.
    pub(super) affinity: Option<Key<'s>>,
    /// Boxed, because a choice is moved many times.
    pub(super) session: Option<Box<Session<'s>>>,
    /// If `backend` is a lane's Service, the choice that the request would have had without its lane.
    pub(super) baseline: Option<Box<Choice<'s>>>,
    /// The request names a lane of the rule, which has yet to be written to its baggage.
    pub(in crate::routing) lacks_baggage: bool,
}

/// The request's session state, kept for editing the response. Exists only if the rule has persistence.
pub(super) struct Session<'s> {
    pub settings: Cow<'s, Arc<Persistence>>,
    pub snapshot: &'s Snapshot,
    pub found: Option<Found<'s>>,
    /// What the request shares with others that are starting the same session.
    pub start: Option<Rc<Start>>,
    pub id: SessionId,
    /// Set by [`Sessions::count`].
    pub visit: Cell<Option<Visit>>,
    pub issuing: Issuing,
    /// Set once the response has changed the session's pod in the Learn table.
    pub has_learned: Cell<bool>,
    /// In Prefix and Rewrite modes, the original request target. It gives the default path of a cookie without `Path`.
    pub target: Option<PathAndQuery>,
}

/// Whether the response may carry the token of a new or moved session.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Issuing {
    Allowed,
    /// `postOnly` forbids it for this request's method.
    NotForMethod,
    /// The browser may hold a cookie that it has not sent, which a new one would replace.
    CookieWithheld,
}

impl<'s> Session<'s> {
    pub fn verdict(&self) -> Option<Verdict<'s>> {
        self.found.as_ref().map(|found| found.verdict)
    }

    /// The session that this request continues, on its own pod or another.
    pub fn continued(&self) -> Option<&Record> {
        self.found.as_ref().filter(|found| !matches!(found.verdict, Verdict::Rejected(_)))?.record.as_ref()
    }

    /// The hash key by which a session that has reached only other rules' backends gets a pod in this rule's. Its
    /// concurrent requests then agree through any node, even if one response's token overwrites another's.
    pub fn join_key(&self) -> Option<u64> {
        Some(self.found.as_ref().filter(|found| found.is_foreign())?.record?.claims().issued_ms)
    }

    /// The key that places a Learn session which this router does not know. A pod's requests have none: all of those
    /// pass one router, and may be for many users.
    fn placement(&self, request: &RequestView, caller: &Caller) -> Option<Key<'s>> {
        if self.settings.mode != Mode::Learn || self.continued().is_some() || caller.entrance == Entrance::Service {
            return None;
        }
        Some(Key::Placed { address: request.source(), has_value: self.found.is_some() })
    }
}

/// Makes the choices for one request under one rule.
pub(super) struct Chooser<'s, 'r, 'h> {
    pub sessions: &'r Sessions,
    pub snapshot: &'s Snapshot,
    pub rule: &'s Rule,
    pub settings: Settings<'s>,
    pub request: &'r RequestView<'h>,
    pub caller: &'r Caller,
}

impl<'s> Chooser<'s, '_, '_> {
    /// Chooses among the rule's backends, or with its settings in `only` one backend.
    pub fn choose(&self, only: Option<&'s Backend>, starts: Option<&Starts>) -> Option<Choice<'s>> {
        let Self { sessions, snapshot, rule, ref settings, request, caller } = *self;
        let weights = settings.weights();
        let key = settings.affinity.and_then(|by| Key::of_policy(by, request));
        let by_weight = |join_key: Option<u64>| match (only, key.filter(|_| settings.picks_backend), join_key) {
            (Some(only), ..) => split::rule_backends(snapshot, std::slice::from_ref(only)).next(),
            (None, Some(key), _) => key.backend(&sessions.source_ips, snapshot, rule, weights, caller),
            (None, None, Some(join_key)) => split::by_hash(snapshot, rule, join_key),
            (None, None, None) => split::at_random(snapshot, rule),
        };
        let Some(persistence) = settings.persistence.clone() else {
            return Some(self.choose_pod(by_weight(None)?, key, None));
        };
        let drawn = if weights == Weights::EveryRequest { by_weight(None) } else { None };
        let validator = Validator { snapshot, rule, only, settings: &persistence, drawn, caller };
        let found = validator.find_session(sessions, request);
        let mut verdict = found.as_ref().map(|found| found.verdict);
        let is_new = matches!(verdict, None | Some(Verdict::Rejected(_)));
        let mut start = None;
        if is_new && let Some(starts) = starts {
            let joined = starts.join(persistence.name());
            verdict = follow(&joined, &validator);
            start = Some(joined);
        }
        let app_sets_it = matches!(persistence.mode, Mode::Prefix | Mode::Rewrite);
        let session = Box::new(Session {
            snapshot,
            issuing: issuing(&persistence, found.is_some(), request, caller),
            id: session_id(found.as_ref(), start.as_deref()),
            visit: Cell::new(None),
            has_learned: Cell::new(false),
            found,
            start,
            target: request.head().uri.path_and_query().filter(|_| app_sets_it).cloned(),
            settings: persistence,
        });
        let rule_backend = match verdict {
            Some(Verdict::Honoured(rule_backend, endpoint) | Verdict::PodFails(rule_backend, endpoint)) => {
                if let Some(Record::Learned(id, claims)) = session.continued() {
                    sessions.learned.touch(*id, claims.backend.service, caller.now_ms);
                }
                let mut choice = Choice::new(rule_backend, None, Some(session));
                choice.endpoint = Some(endpoint);
                return Some(choice);
            }
            Some(Verdict::PodGone(rule_backend) | Verdict::Reweighted(rule_backend)) => rule_backend,
            Some(Verdict::Rejected(_)) | None => {
                let placed = session.placement(request, caller).map(|key| key.hash());
                drawn.or_else(|| by_weight(placed.or(session.join_key())))?
            }
        };
        let choice = self.choose_pod(rule_backend, key, Some(session));
        if let (Some(start), Some(claims)) = (choice.start(), choice.claims(caller)) {
            start.propose(claims);
        }
        Some(choice)
    }

    fn choose_pod(
        &self,
        rule_backend: RuleBackend<'s>,
        key: Option<Key<'s>>,
        session: Option<Box<Session<'s>>>,
    ) -> Choice<'s> {
        let Self { sessions, request, caller, .. } = *self;
        let affinity = key.or_else(|| Key::of_endpoint_set(rule_backend.endpoint_set?, request));
        let may_start_session = session.as_ref().is_some_and(|session| session.issuing == Issuing::Allowed);
        let affinity = affinity.or_else(|| session.as_ref()?.placement(request, caller));
        let mut choice = Choice::new(rule_backend, affinity, session);
        let Some(eligible) = rule_backend.eligible(caller) else { return choice };
        choice.endpoint = match affinity {
            Some(key) => key.endpoint(&sessions.source_ips, eligible),
            None if choice.continued_session_id().is_some() => choice.another_pod(caller, &[]),
            None if may_start_session => balance::pick_for_session(eligible),
            None => balance::pick(eligible.endpoint_set, caller, &[]),
        };
        choice
    }
}

/// The pod that an earlier request of `start` has chosen in one of the rule's backends, if it still takes new sessions.
fn follow<'s>(start: &Start, validator: &Validator<'s, '_>) -> Option<Verdict<'s>> {
    let is_open = |endpoint: &Endpoint| endpoint.ready && !endpoint.load.is_set_aside_for(validator.caller);
    let mut verdicts = start.claims().into_iter().map(|claims| validator.validate(&claims));
    verdicts.find(|verdict| matches!(verdict, Verdict::Honoured(_, endpoint) if is_open(endpoint)))
}

/// A user has one id in all backends, and requests that start a session together agree on it.
fn session_id(found: Option<&Found>, start: Option<&Start>) -> SessionId {
    let valid = found.filter(|found| found.is_foreign() || !matches!(found.verdict, Verdict::Rejected(_)));
    match valid.and_then(|found| found.record.as_ref()) {
        Some(record) => record.claims().id,
        None => SessionId::new(start.map_or_else(|| fastrand::u64(..), |start| start.key)),
    }
}

fn issuing(settings: &Persistence, has_value: bool, request: &RequestView, caller: &Caller) -> Issuing {
    if settings.post_only && request.head().method != Method::POST {
        Issuing::NotForMethod
    } else if !has_value && browser::withholds_cookie(settings, request, caller) {
        Issuing::CookieWithheld
    } else {
        Issuing::Allowed
    }
}

impl<'s> Choice<'s> {
    /// It has no endpoint yet.
    fn new(rule_backend: RuleBackend<'s>, affinity: Option<Key<'s>>, session: Option<Box<Session<'s>>>) -> Self {
        let backend = rule_backend.backend;
        Self { backend, endpoint: None, rule_backend, affinity, session, baseline: None, lacks_baggage: false }
    }

    /// Removes the tokens that the app is not to see. Call it once, before the filters.
    pub fn edit_request(&self, head: &mut request::Parts) {
        match self.session.as_deref() {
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
        self.affinity.is_some_and(|key| !matches!(key, Key::Placed { .. })) || self.move_key().is_some()
    }

    /// The session that the request is starting. Later requests on its connection join it for as long as it is held.
    pub(crate) fn start(&self) -> Option<&Rc<Start>> {
        self.session.as_ref()?.start.as_ref()
    }

    /// Moves the choice to the first of `addresses` that is an endpoint of one of the rule's backends, if any is and
    /// the weights let its users stay.
    pub(crate) fn pin(
        &mut self,
        snapshot: &'s Snapshot,
        rule: &'s Rule,
        caller: &Caller,
        mut addresses: impl Iterator<Item = SocketAddr>,
    ) {
        let weights = self.session.as_ref().map(|session| session.settings.weights).unwrap_or_default();
        let is_in_lane = self.baseline.is_some();
        let others =
            split::rule_backends(snapshot, &rule.backends).filter(|it| !is_in_lane && weights.keeps(it.backend.weight));
        // Two backends may share pods, and then the one that was chosen is kept.
        let backends = std::iter::once(self.rule_backend).chain(others);
        let pinned = addresses.find_map(|address| {
            backends.clone().find_map(|backend| {
                let endpoint = backend.endpoint_set?.endpoints.iter().find(|endpoint| endpoint.address == address)?;
                backend.eligible(caller)?.pod(endpoint.pod).map(|_| (backend, endpoint))
            })
        });
        if let Some((rule_backend, endpoint)) = pinned {
            self.backend = rule_backend.backend;
            self.endpoint = Some(endpoint);
            self.rule_backend = rule_backend;
        }
    }

    /// Moves to an endpoint of the same backend that is not in `tried`. If there is none, it stays as it is.
    ///
    /// The source-IP affinity entry is not changed: it covers all of the Service's ports, and ends only when its pod is
    /// not ready.
    pub fn fail_over(&mut self, tried: &[SocketAddr], caller: &Caller) -> Option<&'s Endpoint> {
        let eligible = EligibleEndpoints { endpoint_set: self.rule_backend.endpoint_set?, caller, tried };
        // Try the pod's other address first, because a dual-stack pod may listen on only one IP family.
        let pinned = self.endpoint.filter(|_| self.is_sticky());
        let same_pod = pinned.and_then(|endpoint| eligible.pod(endpoint.pod));
        let next = same_pod.or_else(|| self.another_pod(caller, tried))?;
        self.endpoint = Some(next);
        Some(next)
    }

    /// An endpoint of the chosen backend that is not in `tried`. The requests of one session all get the same.
    pub(crate) fn another_pod(&self, caller: &Caller, tried: &[SocketAddr]) -> Option<&'s Endpoint> {
        let eligible = EligibleEndpoints { endpoint_set: self.rule_backend.endpoint_set?, caller, tried };
        let join_key = self.session.as_deref().and_then(Session::join_key);
        match (self.affinity, self.move_key(), join_key.or(self.start().map(|start| start.key))) {
            (Some(key), ..) => key.highest_scoring(eligible),
            (None, Some(key), _) => eligible.highest_scoring(key, |endpoint| endpoint.ready),
            (None, None, Some(key)) => balance::pick_by_key(eligible, key),
            (None, None, None) => balance::pick(eligible.endpoint_set, caller, tried),
        }
    }

    /// What a token for the chosen pod would hold. `None` if there is no such pod, or the rule has no persistence.
    pub(super) fn claims(&self, caller: &Caller) -> Option<Claims> {
        // A move does not restart the absolute timeout.
        let session = self.session.as_ref()?;
        let issued_ms = session.continued().map_or(caller.now_ms, |record| record.claims().issued_ms);
        let backend = self.rule_backend.id()?;
        Some(Claims { id: session.id, backend, pod: self.endpoint?.pod, issued_ms, used_ms: caller.now_ms })
    }

    fn move_key(&self) -> Option<u64> {
        Some(self.session.as_ref()?.continued()?.claims().move_key())
    }
}
