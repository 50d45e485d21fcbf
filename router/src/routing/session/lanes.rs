//! Sends a request to its lane's Service, in place of the backend that it would have had.
//!
//! A lane's Service is one more backend to the session: it has a token of its own, and the baseline's stays as it is.

use super::choice::{Choice, Chooser, Session};
use super::settings::Settings;
use super::start::Starts;
use super::state::Sessions;
use crate::routing::balance::Caller;
use crate::routing::session_config::{ParentSessions, Weights};
use crate::routing::snapshot::Snapshot;
use crate::routing::{Backend, LaneService, RequestView, Rule};

impl Sessions {
    /// `None` if the weights leave the request no backend. `parent` has the settings of the Service or Gateway that the
    /// request came to. `starts` is given for a connection whose concurrent requests all come from one user.
    pub fn choose<'s>(
        &self,
        snapshot: &'s Snapshot,
        rule: &'s Rule,
        parent: Option<&'s ParentSessions>,
        request: &RequestView,
        caller: &Caller,
        starts: Option<&Starts>,
    ) -> Option<Choice<'s>> {
        let settings = Settings::new(snapshot, rule, parent);
        let chooser = Chooser { sessions: self, snapshot, rule, settings, request, caller };
        let Some(lanes) = &rule.lanes else { return chooser.choose(None, starts) };
        let Some((_, lane)) = lanes.selection.lane_of(request) else { return chooser.choose(None, starts) };
        let mut choice = choose_in_lane(&chooser, lanes.services_of(&lane), starts)?;
        choice.lacks_baggage = lanes.selection.missing_member(request, &lane).is_some();
        Some(choice)
    }
}

/// `services` are those of the request's lane.
fn choose_in_lane<'s>(
    chooser: &Chooser<'s, '_, '_>,
    services: &'s [LaneService],
    starts: Option<&Starts>,
) -> Option<Choice<'s>> {
    let Chooser { snapshot, rule, .. } = *chooser;
    let mut baseline = chooser.choose(None, starts)?;
    let mut services = services.iter().filter(|service| snapshot.is_present(&service.backend));
    let is_of_baseline = |service: &LaneService| std::ptr::eq(&rule.backends[service.of], baseline.backend);

    // A user who began in the lane has no token for a backend of the split, so the lane's token says which they had.
    let weights = baseline.session.as_ref().map(|session| session.settings.weights);
    let weights = weights.filter(|weights| rule.backends.len() > 1 && *weights != Weights::EveryRequest);
    let is_resumed = |service: &&'s LaneService| {
        weights.is_some_and(|weights| weights.keeps(rule.backends[service.of].weight))
            && chooser.choose(Some(&service.backend), None).is_some_and(|choice| choice.continues_session())
    };
    let resumed = services.clone().find(is_resumed);
    let Some(service) = resumed.or_else(|| services.find(|service| is_of_baseline(service))) else {
        return Some(baseline);
    };
    if !is_of_baseline(service) {
        baseline = chooser.choose(Some(&rule.backends[service.of]), None)?;
    }
    let mut choice = chooser.choose(Some(&service.backend), starts)?;
    if choice.endpoint.is_none() && !snapshot.assumes_pods {
        // The caller can reach none of the lane's pods, as under `internalTrafficPolicy: Local`.
        return Some(baseline);
    }
    choice.baseline = Some(Box::new(baseline));
    Some(choice)
}

impl<'s> Choice<'s> {
    /// The rule's own backend that a lane's Service stands in for. `None` unless the request goes to such a Service.
    pub fn baseline_backend(&self) -> Option<&'s Backend> {
        Some(self.baseline.as_ref()?.backend)
    }

    /// Becomes the choice that the request would have had without its lane. False if it is that one already.
    pub(in crate::routing) fn leave_lane(&mut self) -> bool {
        let Some(baseline) = self.baseline.take() else { return false };
        *self = *baseline;
        true
    }

    fn continues_session(&self) -> bool {
        self.session.as_deref().and_then(Session::continued).is_some()
    }
}
