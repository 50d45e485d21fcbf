//! Decides what becomes of each rule of a route that has errors.

use crate::config::resources::{Resource, Route, Scope};

/// Ordered so that a rule with several errors takes the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuleState {
    Valid,
    /// It keeps its matches and answers 500. Its filters may be a guard, so its requests must not reach another rule.
    Failing,
    /// It matches nothing.
    Dropped,
}

/// The state of each rule of a route.
pub struct Validity {
    pub rules: Vec<RuleState>,
    /// There is an error outside the rules, such as in a hostname or a parent.
    rejected: bool,
}

impl Validity {
    /// Goes by the route's own validation errors alone.
    pub fn of(route: &Resource<Route>) -> Self {
        let mut validity = Self { rules: vec![RuleState::Valid; route.spec.rules.len()], rejected: false };
        for error in route.meta.fault.iter().flat_map(|fault| &fault.errors) {
            match Scope::of(&error.field) {
                Scope::Object => validity.rejected = true,
                Scope::Matches(index) => validity.set(index, RuleState::Dropped),
                Scope::Action(index) => validity.set(index, RuleState::Failing),
            }
        }
        validity
    }

    pub fn set(&mut self, index: usize, state: RuleState) {
        match self.rules.get_mut(index) {
            Some(rule) => *rule = state.max(*rule),
            None => self.rejected = true,
        }
    }

    /// Whether the route joins its parents' tables, if only to answer 500.
    pub fn is_in_effect(&self) -> bool {
        !self.rejected && (self.rules.is_empty() || self.rules.iter().any(|rule| *rule != RuleState::Dropped))
    }

    pub fn is_accepted(&self) -> bool {
        !self.rejected && (self.rules.is_empty() || self.rules.contains(&RuleState::Valid))
    }

    /// Lists the invalid rules. `None` if there are none, or if the route is not in effect.
    pub fn describe(&self) -> Option<String> {
        let invalid = self.rules.iter().enumerate().filter_map(|(index, state)| match state {
            RuleState::Valid => None,
            RuleState::Failing => Some(format!("rules[{index}] answers 500")),
            RuleState::Dropped => Some(format!("rules[{index}] matches nothing")),
        });
        Some(invalid.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty() && self.is_in_effect())
    }
}
