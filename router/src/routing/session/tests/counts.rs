//! Each pod's sessions are counted, new ones go where there are fewest, and a labelled pod is drained.

use super::*;
use crate::routing::snapshot::Drain;

const SECOND: Duration = Duration::from_secs(1);

impl World {
    fn count(&self, pod: &str) -> u64 {
        let sets = self.snapshot.endpoint_sets.iter();
        let sessions = sets.filter_map(|set| self.sessions.counts.get(set, PodId::named(pod)));
        sessions.map(|sessions| sessions.sample(self.caller.now_ms).count()).sum()
    }

    fn total(&self) -> u64 {
        (0..8).map(|number| self.count(&format!("app-{number}"))).sum()
    }

    fn is_in_use(&self, pod: &str) -> bool {
        self.sessions.counts.pods_in_use(self.caller.now_ms).contains(&PodId::named(pod))
    }

    /// Lets time pass as in a running router.
    fn run_for(&mut self, time: Duration) {
        for _ in 0..time.as_secs() {
            self.wait(SECOND);
            self.sessions.counts.sweep(self.caller.now_ms);
        }
    }

    fn label(&mut self, pod: &str, drain: Drain) {
        self.edit_pods(0, |pods| {
            for each in pods.iter_mut().filter(|each| each.pod == PodId::named(pod)) {
                each.ready = false;
                each.drain = Some(drain);
            }
        });
    }
}

fn idle_after(idle: Duration, settings: Persistence) -> Persistence {
    Persistence { idle_timeout: Some(idle), ..settings }
}

#[test]
fn a_user_counts_once_through_new_tokens_and_until_the_idle_timeout_has_passed() {
    for settings in every_kind() {
        let mut world = World::with(idle_after(MINUTE, settings.clone()));
        let mut user = User::default();
        let pod = user.sign_in(&world).pod;
        for _ in 0..5 {
            world.run_for(50 * SECOND);
            assert_eq!((user.get(&world).pod == pod, world.count(&pod), world.total()), (true, 1, 1), "{settings:?}");
        }
        world.run_for(59 * SECOND);
        assert!(world.count(&pod) == 1 && world.is_in_use(&pod), "{settings:?}");
        world.run_for(SECOND);
        assert!(world.count(&pod) == 0 && !world.is_in_use(&pod), "{settings:?}");
    }
}

#[test]
fn without_an_idle_timeout_a_session_counts_for_thirty_minutes_or_until_its_absolute_timeout() {
    for (absolute_timeout, counted) in [(None, 30 * MINUTE), (Some(HOUR), 30 * MINUTE), (Some(10 * MINUTE), 5 * MINUTE)]
    {
        let mut world = World::with(Persistence { absolute_timeout, ..cookie(Mode::Insert) });
        let mut user = User::default();
        user.get(&world);
        world.wait(5 * MINUTE);
        user.get(&world);
        world.wait(counted - SECOND);
        assert_eq!(world.total(), 1);
        world.wait(SECOND);
        assert_eq!(world.total(), 0);
    }
}

#[test]
fn sessions_that_start_in_one_millisecond_are_told_apart_and_those_of_one_page_load_are_not() {
    let mut world = World::with(cookie(Mode::Insert));
    for _ in 0..500 {
        world.get(&[]);
    }
    assert_eq!(world.total(), 500);
    world.starts = Some(Starts::default());
    let in_flight: Vec<_> = (0..10).map(|_| world.get(&[])).collect();
    for cookie in in_flight.iter().map(Exchange::cookie) {
        world.get(&[&cookie]);
    }
    assert_eq!(world.total(), 501);
}

#[test]
fn a_request_that_starts_no_session_is_not_counted() {
    let post_only = Persistence { post_only: true, ..cookie(Mode::Insert) };
    for settings in [cookie(Mode::Prefix), cookie(Mode::Rewrite), cookie(Mode::Learn), post_only] {
        let world = World::with(settings);
        let open = world.get(&[]);
        assert!(world.total() == 0 && !world.is_in_use(&open.pod));
    }
}

#[test]
fn a_pod_is_in_use_while_a_response_may_yet_start_a_session() {
    let world = World::new(&[("app", 1, 1)]).persisting(cookie(Mode::Prefix));
    let head = request("GET /", &[]);
    let view = RequestView::new(&head, world.source);
    let choice = world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).unwrap();
    world.sessions.count(&choice, &world.caller);
    assert!(world.is_in_use("app-0"));
    drop(choice);
    assert!(!world.is_in_use("app-0"));
}

#[test]
fn an_open_stream_counts_past_both_timeouts_and_the_idle_timeout_runs_from_its_end() {
    for (absolute_timeout, left) in [(None, 1), (Some(MINUTE), 0)] {
        let mut world = World::with(Persistence { absolute_timeout, ..idle_after(10 * SECOND, cookie(Mode::Insert)) });
        let first_request = world.get(&[]);
        let mut user = User::default();
        user.get(&world);
        let later_request = user.get(&world);
        world.run_for(2 * MINUTE);
        assert_eq!(world.total(), 2);
        drop((first_request, later_request));
        world.run_for(10 * SECOND);
        assert_eq!(world.total(), 2 * left);
        world.run_for(SECOND);
        assert_eq!(world.total(), 0);
    }
}

#[test]
fn a_user_who_is_busy_in_one_backend_still_counts_in_the_other() {
    let mut world = World::new(&[("app", 1, 1), ("cart", 1, 1)]).persisting(idle_after(MINUTE, cookie(Mode::Insert)));
    let mut user = User::default();
    world.route_to(&[(1, 1)]);
    user.get(&world);
    world.route_to(&[(0, 1)]);
    for _ in 0..10 {
        world.run_for(30 * SECOND);
        user.get(&world);
    }
    world.run_for(59 * SECOND);
    assert_eq!((world.count("app-0"), world.count("cart-0")), (1, 1));
    world.run_for(5 * SECOND);
    assert_eq!((world.count("app-0"), world.count("cart-0")), (0, 0));
}

#[test]
fn counts_outlast_a_pods_absence_and_are_freed_once_it_has_gone_for_good() {
    let mut world = World::new(&[("app", 1, 1)]).persisting(idle_after(MINUTE, cookie(Mode::Insert)));
    world.get(&[]);
    world.scale(0, 0);
    world.run_for(30 * SECOND);
    world.scale(0, 1);
    world.get(&[]);
    assert_eq!(world.count("app-0"), 2);
    world.scale(0, 0);
    world.run_for(MINUTE);
    assert!(world.sessions.counts.get(&world.snapshot.endpoint_sets[0], PodId::named("app-0")).is_none());
}

#[test]
fn of_two_pods_the_one_with_fewer_sessions_gets_the_next() {
    let mut world = World::new(&[("app", 1, 1)]).persisting(cookie(Mode::Insert));
    for _ in 0..40 {
        world.get(&[]);
    }
    world.edit_pods(0, |pods| pods.push(endpoint("app-1")));
    assert!((0..40).all(|_| world.get(&[]).pod == "app-1"));
    for _ in 0..20 {
        world.get(&[]);
    }
    assert_eq!((world.count("app-0"), world.count("app-1")), (50, 50));
}

#[test]
fn sessions_that_start_together_do_not_all_go_to_the_emptiest_pod() {
    let world = World::new(&[("app", 2, 1)]).persisting(cookie(Mode::Insert));
    world.get(&[]);
    let head = request("GET /", &[]);
    let view = RequestView::new(&head, world.source);
    let mut unanswered = Vec::new();
    for _ in 0..40 {
        let choice = world.sessions.choose(&world.snapshot, &world.rule, None, &view, &world.caller, None).unwrap();
        world.sessions.count(&choice, &world.caller);
        unanswered.push(choice);
    }
    let on_first = unanswered.iter().filter(|it| it.endpoint.unwrap().pod == PodId::named("app-0")).count();
    assert!((19..=21).contains(&on_first), "{on_first} of 40");
}

#[test]
fn a_draining_pod_keeps_its_sessions_and_an_evicting_one_hands_them_on_with_their_count() {
    for settings in every_kind() {
        let mut world = World::with(settings.clone());
        let mut user = User::default();
        let pod = user.sign_in(&world).pod;
        world.label(&pod, Drain::KeepSessions);
        user.get(&world).assert_stays_on(&pod);
        world.label(&pod, Drain::Evict);
        let moved = user.get(&world);
        assert_eq!(moved.outcome, SessionOutcome::Moved, "{settings:?}");
        user.get(&world).assert_stays_on(&moved.pod);
        assert_eq!((world.count(&pod), world.count(&moved.pod)), (0, 1), "{settings:?}");
    }
}

#[test]
fn source_ip_affinity_keeps_a_client_on_a_draining_pod_and_not_on_an_evicting_one() {
    let mut world = World::new(&[("app", 2, 1)]);
    world.endpoint_set(0).client_ip = Some(HOUR);
    let pod = world.get(&[]).pod;
    let client = world.source;
    world.label(&pod, Drain::KeepSessions);
    for other in 2..30 {
        world.source = Ipv4Addr::new(10, 0, 0, other).into();
        assert_ne!(world.get(&[]).pod, pod);
    }
    world.source = client;
    assert_eq!(world.get(&[]).pod, pod);
    world.label(&pod, Drain::Evict);
    assert_ne!(world.get(&[]).pod, pod);
}
