//! Counts a request's session towards its pod, from the choice of the pod until the request has ended.

use super::choice::{Choice, Issuing};
use super::response::SessionOutcome;
use super::state::Sessions;
use super::token::Claims;
use crate::routing::balance::caller::Caller;
use crate::routing::counts::{SessionId, Visit};
use crate::routing::session_config::Persistence;

impl Sessions {
    /// Call it once a request's choice is final. The count lasts as long as the choice, or [`Choice::take_visit`]'s
    /// result.
    #[inline]
    pub fn count(&self, choice: &Choice, caller: &Caller) {
        if let Some(session) = &choice.session {
            session.visit.set(self.visit(choice, caller));
        }
    }

    fn visit(&self, choice: &Choice, caller: &Caller) -> Option<Visit> {
        let session = choice.session.as_ref()?;
        let endpoint = choice.endpoint?;
        let pod = self.counts.of_endpoint(choice.rule_backend.endpoint_set?, endpoint);
        if choice.outcome() == SessionOutcome::Honoured {
            let lifetime = session.settings.lifetime(session.continued()?.claims().issued_ms);
            return Some(pod.visit(session.id, lifetime, caller.now_ms));
        }
        (session.issuing == Issuing::Allowed).then(|| pod.visit_without_session())
    }

    /// Counts a session that the response has started on the pod of `claims`, or has moved there.
    pub(super) fn count_placed(&self, choice: &Choice, claims: &Claims) {
        let Some(session) = &choice.session else { return };
        let pod = match (choice.rule_backend.endpoint_set, choice.endpoint) {
            (Some(set), Some(endpoint)) if endpoint.pod == claims.pod => self.counts.of_endpoint(set, endpoint).clone(),
            _ => self.counts.of_claims(claims),
        };
        let lifetime = session.settings.lifetime(claims.issued_ms);
        pod.start(claims.id, lifetime, claims.used_ms);
        session.visit.set(Some(pod.visit(claims.id, lifetime, claims.used_ms)));
        // The token of another backend stays in the client's list, where another rule may follow it.
        if let Some(left) = session.continued().map(|record| record.claims())
            && left.backend == claims.backend
            && left.pod != claims.pod
        {
            self.counts.of_claims(left).forget(left.id);
        }
    }

    /// Counts the tokens of other backends that a response renews. A user who is busy in one backend keeps the pods in
    /// the others, until the idle timeout has passed since a request that comes before the next renewal.
    pub(super) fn count_renewed(&self, settings: &Persistence, renewed: &[Claims]) {
        let Some(interval) = settings.refresh_interval() else { return };
        for claims in renewed {
            let last_use_ms = claims.used_ms + interval.as_millis() as u64;
            self.counts.of_claims(claims).extend(claims.id, settings.lifetime(claims.issued_ms), last_use_ms);
        }
    }
}

impl Choice<'_> {
    /// The id of the request's session, or of the one that its response may start. `None` without persistence.
    pub fn session_id(&self) -> Option<SessionId> {
        Some(self.session.as_ref()?.id)
    }

    /// The id of the session that the request came with.
    #[inline]
    pub fn continued_session_id(&self) -> Option<SessionId> {
        let session = self.session.as_ref()?;
        (session.continued().is_some() || session.join_key().is_some()).then_some(session.id)
    }

    /// What keeps the session counted while the response is relayed. Call it once the response's head is edited.
    #[inline]
    pub fn take_visit(&self) -> Option<Visit> {
        self.session.as_ref()?.visit.take().filter(Visit::has_session)
    }
}
