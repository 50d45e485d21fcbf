//! Turns a route into the rules that serve it, and the list of tables that they belong in.

use std::sync::Arc;

use smallvec::SmallVec;

use super::attach::{Attachment, Slot};
use super::backends::{POD_BACKEND_KINDS, Resolved};
use super::linker::Linker;
use super::validity::RuleState;
use super::{lanes, sessions};
use crate::config::resources::{ObjectKey, Resource, Route, RouteFilter, RouteRule};
use crate::routing::{Backend, ExternalAuth, Filter, Mirror, RouteEntry, RouteId, Rule, Target};

/// What is kept of a linked route. Only its tables keep its entries.
pub struct Link {
    /// Sorted and deduplicated. Empty if the route is not in effect or no parent accepts it.
    pub slots: Box<[Slot]>,
    /// False for a route that is in its tables only to answer 500.
    pub accepted: bool,
    pub has_entries: bool,
    /// The route is in effect, and every one of its parents takes it.
    pub has_all_parents: bool,
}

/// Those of a small route are inline. Blocks that are freed once all routes are linked would leave holes in the heap.
pub type EntryList = SmallVec<[RouteEntry; 2]>;

pub struct Entries {
    /// One for each match of each rule that is not dropped, in the order written.
    pub usual: EntryList,
    /// Replaces them under a Service, if a backend lacks the ReferenceGrant that it needs under a Gateway.
    pub under_service: Option<EntryList>,
}

impl Entries {
    /// Those for one of the route's slots. A child's table has both kinds, and these are the ones for Gateways.
    pub fn for_slot(&self, slot: &Slot) -> &[RouteEntry] {
        self.under_service.as_ref().filter(|_| matches!(slot, Slot::Port { .. })).unwrap_or(&self.usual)
    }
}

impl<'a> Linker<'a> {
    /// Whether linking the route again would change nothing, given that only its parents have changed.
    pub fn attaches_as_before(&self, route: &Resource<Route>, link: &Link) -> bool {
        let (slots, has_all_parents) = self.slots(route);
        link.has_all_parents && has_all_parents && *link.slots == slots
    }

    /// Also says whether every parent takes the route.
    fn slots(&self, route: &Resource<Route>) -> (Vec<Slot>, bool) {
        let mut slots = Vec::new();
        let mut has_all_parents = true;
        for parent in &route.spec.parents {
            match self.attach(route, parent) {
                Attachment::Attached(more) => slots.extend(more),
                Attachment::Refused(_) | Attachment::Foreign(_) => has_all_parents = false,
            }
        }
        slots.sort_unstable();
        slots.dedup();
        (slots, has_all_parents)
    }

    /// `id` is the route's key, which its rules share.
    pub fn link(&self, route: &'a Resource<Route>, id: &Arc<RouteId>) -> (Link, Entries) {
        let validity = self.validity(route);
        let (slots, has_all_parents) = if validity.is_in_effect() { self.slots(route) } else { (Vec::new(), false) };
        let usual = if slots.is_empty() { EntryList::new() } else { self.entries(route, id) };
        let may_be_under_service = slots.iter().any(|slot| !matches!(slot, Slot::Host { .. }));
        let differs = may_be_under_service && self.lacks_grant(route);
        let under_service = differs.then(|| Self { under_service: true, ..*self }.entries(route, id));
        let accepted = validity.is_accepted();
        let link = Link { slots: slots.into(), accepted, has_entries: !usual.is_empty(), has_all_parents };
        (link, Entries { usual, under_service })
    }

    /// Whether a backend, a lane, a mirror or an auth server is in another namespace that has not granted it.
    fn lacks_grant(&self, route: &Resource<Route>) -> bool {
        let named = route.spec.destinations().map(|(key, _)| key);
        let backends = named.filter(|key| POD_BACKEND_KINDS.contains(&key.kind));
        let of_lanes = lanes::of_route(&route.spec, self.store).map(|it| &it.service.meta.key);
        backends.chain(of_lanes).any(|key| !self.store.permits(&route.meta.key, key))
    }

    /// Links the route's rules, whether or not it is attached to any parent.
    pub fn entries(&self, route: &'a Resource<Route>, id: &Arc<RouteId>) -> EntryList {
        let mut entries = EntryList::with_capacity(route.spec.rules.len());
        for ((given, state), index) in route.spec.rules.iter().zip(self.validity(route).rules).zip(0..=u16::MAX) {
            let rule = Arc::new(match state {
                RuleState::Valid => self.rule(id, given, index),
                RuleState::Failing => failing_rule(id, given, index),
                RuleState::Dropped => continue,
            });
            for matcher in self.patterns.matches(id, index.into(), given).iter().cloned() {
                let created = route.meta.created;
                entries.push(RouteEntry { matcher, rule: rule.clone(), priority: given.options.priority, created });
            }
        }
        entries
    }

    fn rule(&self, route: &Arc<RouteId>, rule: &'a RouteRule, index: u16) -> Rule {
        let mut resolved = Vec::new();
        let mut backends = Vec::with_capacity(rule.backends.len());
        for backend in &rule.backends {
            let target = match self.backend(route, rule, &backend.reference) {
                Ok(Resolved::Pods(pods)) => {
                    resolved.push(pods);
                    Target::Pods(pods.set)
                }
                Ok(Resolved::Child(child)) => Target::Route(Arc::new(child.clone())),
                Err(problem) => Target::Unresolved(problem.message.into()),
            };
            // A reference that is wrong, as with a port that its Service lacks, answers 500 even if it is optional.
            let optional = if let Target::Unresolved(_) = target { self.is_absent(backend) } else { backend.optional };
            let filters = self.filters(route, &backend.filters);
            backends.push(Backend { weight: backend.weight, optional, filters, target });
        }
        let (persistence, affinity) = sessions::for_rule(self.store, self.options, route, rule, &resolved);
        Rule {
            route: route.clone(),
            index,
            name: rule.name.clone(),
            identity: rule.identity,
            filters: self.filters(route, &rule.options.filters),
            lanes: self.lanes(route, rule, &backends),
            backends: backends.into(),
            timeouts: rule.options.timeouts.clone(),
            retry: rule.options.retry.clone(),
            persistence,
            affinity,
        }
    }

    /// An unresolved mirror is left out, and the request is still forwarded.
    fn filters(&self, route: &ObjectKey, filters: &'a [RouteFilter]) -> Box<[Filter]> {
        let linked = filters.iter().filter_map(|filter| match *filter {
            RouteFilter::Ready(ref filter) => Some(self.patterns.filter(route, filter)),
            RouteFilter::Mirror { ref backend, share } => {
                let endpoint_set = self.filter_backend(route, backend).ok()?;
                Some(Filter::Mirror(Mirror { endpoint_set, share }))
            }
            RouteFilter::Auth { ref backend, ref settings } => {
                let server = self.filter_backend(route, backend).map_err(|problem| problem.message.into());
                Some(Filter::Auth(Arc::new(ExternalAuth { settings: settings.clone(), server })))
            }
        });
        linked.collect()
    }
}

/// Answers 500. None of the rule's filters run, since a redirect or a mirror would act on a request that is unchecked.
fn failing_rule(route: &Arc<RouteId>, rule: &RouteRule, index: u16) -> Rule {
    let failing = Rule::forwarding(route.clone(), Target::Unresolved(Rule::INVALID.into()));
    Rule { index, name: rule.name.clone(), identity: rule.identity, ..failing }
}
