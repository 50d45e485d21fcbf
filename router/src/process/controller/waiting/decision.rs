//! Decides from the routers' answers whether a waiting pod may end.

use std::net::IpAddr;

use crate::process::admin::drain::Answer;
use crate::routing::snapshot::PodId;

/// Routers are not asked at one instant. A session could leave a router that is asked late for one that was asked early,
/// so that one round misses it. The next round finds it.
const QUIET_ROUNDS: u8 = 2;

/// The answers of all routers to one question.
pub struct Round {
    pub answers: Vec<Answer>,
    /// For how long no router has come or gone.
    pub unchanged_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// No router has a pod with this address on its node.
    NotAPod,
    /// The next round will tell.
    Undecided,
    InUse,
    /// A session may have been seen by a router that has ended since.
    CountsIncomplete,
    MayEnd,
}

/// What earlier rounds have shown of the pod at one address.
pub struct Progress {
    pub address: IpAddr,
    pub pod: Option<PodId>,
    quiet_rounds: u8,
}

impl Progress {
    pub fn new(address: IpAddr) -> Self {
        Self { address, pod: None, quiet_rounds: 0 }
    }

    pub fn note_failed_round(&mut self) {
        self.quiet_rounds = 0;
    }

    pub fn decide(&mut self, round: &Round) -> Decision {
        let quiet_before = std::mem::take(&mut self.quiet_rounds);
        // An address may have passed to a new pod while the old one is still listed.
        let all_found = round.answers.iter().flat_map(|answer| &answer.found);
        let newest = all_found.filter(|it| it.address == self.address).min_by_key(|it| it.age_seconds);
        let Some(found) = newest else { return Decision::NotAPod };
        self.pod = Some(PodId(found.pod));

        let uses = round.answers.iter().map(|answer| answer.pods.iter().find(|it| it.pod == found.pod));
        let Some(uses) = uses.collect::<Option<Vec<_>>>() else { return Decision::Undecided };
        if uses.iter().any(|it| it.is_in_use) {
            return Decision::InUse;
        }
        // What happened before the pod was made, or more than a window ago, has left it no session.
        let window = uses.iter().map(|it| it.window_seconds).max().unwrap_or(0);
        let needed = window.min(found.age_seconds.unwrap_or(u64::MAX));
        let watched = round.answers.iter().map(|answer| answer.watched_seconds).fold(round.unchanged_seconds, u64::min);
        if watched < needed {
            return Decision::CountsIncomplete;
        }
        self.quiet_rounds = quiet_before.saturating_add(1);
        if self.quiet_rounds >= QUIET_ROUNDS { Decision::MayEnd } else { Decision::Undecided }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::process::admin::drain::{Found, PodUse};

    const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));

    /// Two routers that have run for long. The first has the pod on its node, and neither has a session of it.
    fn quiet() -> Round {
        let pods = vec![PodUse { pod: 7, is_in_use: false, window_seconds: 60 }];
        let other = Answer { watched_seconds: 900, found: Vec::new(), pods };
        let local = Answer { found: vec![Found { address: ADDRESS, pod: 7, age_seconds: Some(600) }], ..other.clone() };
        Round { answers: vec![local, other], unchanged_seconds: 900 }
    }

    fn after_two(edit: impl FnOnce(&mut Round)) -> Decision {
        let mut round = quiet();
        edit(&mut round);
        let mut progress = Progress::new(ADDRESS);
        assert_ne!(progress.decide(&round), Decision::MayEnd);
        progress.decide(&round)
    }

    #[test]
    fn a_pod_ends_only_if_every_router_says_that_it_is_unused() {
        assert_eq!(after_two(|_| {}), Decision::MayEnd);
        assert_eq!(after_two(|round| round.answers[1].pods[0].is_in_use = true), Decision::InUse);
        assert_eq!(after_two(|round| round.answers[1].pods.clear()), Decision::Undecided);
        assert_eq!(after_two(|round| round.answers[0].found.clear()), Decision::NotAPod);
    }

    #[test]
    fn a_router_that_has_started_or_ended_within_the_window_is_not_zero() {
        assert_eq!(after_two(|round| round.answers[1].watched_seconds = 59), Decision::CountsIncomplete);
        assert_eq!(after_two(|round| round.unchanged_seconds = 59), Decision::CountsIncomplete);
        assert_eq!(after_two(|round| round.unchanged_seconds = 60), Decision::MayEnd);
    }

    #[test]
    fn a_change_of_routers_delays_no_younger_pod_and_none_that_cannot_have_sessions() {
        let younger = |round: &mut Round| {
            round.unchanged_seconds = 20;
            round.answers[0].found[0].age_seconds = Some(20);
        };
        let without_persistence = |round: &mut Round| {
            round.unchanged_seconds = 0;
            for answer in &mut round.answers {
                answer.pods[0].window_seconds = 0;
            }
        };
        assert_eq!((after_two(younger), after_two(without_persistence)), (Decision::MayEnd, Decision::MayEnd));
    }

    #[test]
    fn the_two_quiet_rounds_must_follow_each_other() {
        let mut busy = quiet();
        busy.answers[0].pods[0].is_in_use = true;
        let mut progress = Progress::new(ADDRESS);
        let decisions = [&quiet(), &busy, &quiet()].map(|round| progress.decide(round));
        assert_eq!(decisions, [Decision::Undecided, Decision::InUse, Decision::Undecided]);
        progress.note_failed_round();
        assert_eq!([(); 2].map(|()| progress.decide(&quiet())), [Decision::Undecided, Decision::MayEnd]);
    }

    #[test]
    fn an_address_is_the_newest_pods() {
        let mut round = quiet();
        round.answers[1].found.push(Found { address: ADDRESS, pod: 8, age_seconds: Some(5) });
        let mut progress = Progress::new(ADDRESS);
        assert_eq!((progress.decide(&round), progress.pod), (Decision::Undecided, Some(PodId(8))));
    }
}
