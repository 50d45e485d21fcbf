//! Routers that share learned sessions through a map, and a request's wait on a clock that moves only when told to.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::FutureExt;
use tokio::sync::mpsc::Receiver;

use super::*;
use crate::routing::session::store::{Job, READ_WAIT, WRITE_WAIT};

const SESSION: &str = "cookie: sid=abc";
const LOGIN: &[&str] = &["set-cookie: sid=abc"];
/// Version 1 of the format, for the cookie `sid=abc` on the pod `app-0` of the Service `default/app`.
const SAMPLE: [&str; 3] = [
    "nodeway:learned:1:f454e1e6867475c8",
    "410f412fef54c57a",
    r#"{"id":7,"service":4688037411250554234,"port":80,"repeat":0,"pod":4444745735509955587,"issued":1893456000000,"used":1893456000000,"placed":1893456000000}"#,
];

/// Values and their lifetimes, by key and field.
type Hashes = BTreeMap<(String, String), (Vec<u8>, u64)>;

struct Node {
    world: World,
    jobs: Receiver<Job>,
}

impl Node {
    fn new(settings: Persistence) -> Self {
        let mut world = World::with(settings);
        let jobs = world.sessions.open_store();
        Self { world, jobs }
    }

    /// One request, with the steps that the proxy takes around it.
    fn send(&mut self, hashes: &mut Hashes, headers: &[&str], app: &[&str]) -> Exchange {
        let World { sessions, snapshot, rule, caller, source, .. } = &self.world;
        let head = request("GET /", headers);
        let view = RequestView::new(&head, *source);
        let choose = || sessions.choose(snapshot, rule, None, &view, caller, None).unwrap();
        if sessions.needs_store(&choose(), caller) {
            sessions.queue_reads(&choose(), &view, caller);
            do_jobs(sessions, &mut self.jobs, hashes);
            sessions.write_back(&choose(), caller);
        }
        let exchange = self.world.send("GET /", headers, app);
        do_jobs(sessions, &mut self.jobs, hashes);
        exchange
    }
}

fn do_jobs(sessions: &Sessions, jobs: &mut Receiver<Job>, hashes: &mut Hashes) {
    while let Ok(job) = jobs.try_recv() {
        match job {
            Job::Read(read) => {
                let fields = hashes.iter().filter(|((key, _), _)| *key == read.id.stored_key());
                sessions.merge_stored(&read, fields.map(|(_, (value, _))| value.as_slice()));
            }
            Job::Write { key, field, value, lifetime_ms } => drop(hashes.insert((key, field), (value, lifetime_ms))),
            Job::Delete { key, field } => drop(hashes.remove(&(key, field))),
            Job::Notify(notify) => notify.send(()).unwrap(),
        }
    }
}

fn two_nodes(settings: &Persistence) -> ([Node; 2], Hashes) {
    ([Node::new(settings.clone()), Node::new(settings.clone())], Hashes::new())
}

fn wait(nodes: &mut [Node], time: Duration) {
    nodes.iter_mut().for_each(|node| node.world.wait(time));
}

#[test]
fn the_stored_format_is_written_and_read_as_version_1() {
    let ([mut writer, mut reader], mut hashes) = two_nodes(&cookie(Mode::Learn));
    writer.world.scale(0, 1);
    writer.send(&mut hashes, &[], LOGIN);
    let [key, field, value] = SAMPLE.map(str::to_owned);
    assert_eq!(hashes.keys().collect::<Vec<_>>(), [&(key.clone(), field.clone())]);
    let mut stored = Hashes::from([((key.clone(), field), (value.into(), 0)), ((key, "x".into()), ("junk".into(), 0))]);
    reader.send(&mut stored, &[SESSION], &[]).assert_stays_on("app-0");
}

#[test]
fn a_session_is_honoured_elsewhere_and_leaves_the_store_when_the_app_clears_it() {
    let ([mut one, mut other], mut hashes) = two_nodes(&cookie(Mode::Learn));
    let first = one.send(&mut hashes, &[], LOGIN);
    other.send(&mut hashes, &["cookie: sid=zzz; sid=abc"], &[]).assert_stays_on(&first.pod);
    other.send(&mut hashes, &[SESSION], &["set-cookie: sid=; Max-Age=0"]);
    assert_eq!(hashes, Hashes::new());
}

#[test]
fn a_move_reaches_a_router_that_knew_the_old_pod_even_if_its_clock_is_ahead() {
    let (mut nodes, mut hashes) = two_nodes(&cookie(Mode::Learn));
    nodes[0].world.wait(HOUR);
    let first = nodes[0].send(&mut hashes, &[], LOGIN);
    nodes[1].world.refusing.push(first.pod.clone());
    let moved = nodes[1].send(&mut hashes, &[SESSION], &[]);
    assert_eq!(moved.outcome, SessionOutcome::Moved);
    wait(&mut nodes, Duration::from_secs(10));
    nodes[0].send(&mut hashes, &[SESSION], &[]).assert_stays_on(&moved.pod);
}

#[test]
fn use_on_any_router_keeps_a_session_from_going_idle() {
    let (mut nodes, mut hashes) = two_nodes(&Persistence { idle_timeout: Some(HOUR), ..cookie(Mode::Learn) });
    let first = nodes[0].send(&mut hashes, &[], LOGIN);
    // The store does not hear of the last of these.
    for pause in [40 * MINUTE, 40 * MINUTE, Duration::from_secs(9)] {
        wait(&mut nodes, pause);
        nodes[1].send(&mut hashes, &[SESSION], &[]).assert_stays_on(&first.pod);
    }
    wait(&mut nodes, HOUR - Duration::from_secs(1));
    nodes[0].send(&mut hashes, &[SESSION], &[]).assert_stays_on(&first.pod);
    wait(&mut nodes, HOUR + MINUTE);
    assert_eq!(nodes[1].send(&mut hashes, &[SESSION], &[]).outcome, SessionOutcome::Rejected(Rejection::Idle));
}

#[test]
fn a_store_that_has_lost_a_session_gets_it_back_for_the_rest_of_its_life() {
    let (mut nodes, mut hashes) = two_nodes(&Persistence { absolute_timeout: Some(HOUR), ..cookie(Mode::Learn) });
    nodes[0].send(&mut hashes, &[], LOGIN);
    hashes.clear();
    nodes[0].send(&mut hashes, &[SESSION], &[]);
    assert!(hashes.is_empty(), "a session that was just written costs the store nothing");
    wait(&mut nodes, 59 * MINUTE);
    nodes[0].send(&mut hashes, &[SESSION], &[]);
    assert_eq!(hashes.values().map(|(_, lifetime_ms)| *lifetime_ms).collect::<Vec<_>>(), [60_000]);
}

/// How far the clock must move before both of a request's waits have ended. `meanwhile` runs at each millisecond.
fn time_waited(sessions: &Sessions, mut meanwhile: impl FnMut()) -> Duration {
    let now = &Cell::new(Duration::ZERO);
    let sleep = |time: Duration| {
        let until = now.get() + time;
        poll_fn(move |_| if now.get() >= until { Poll::Ready(()) } else { Poll::Pending })
    };
    let store = sessions.store().unwrap();
    let mut request = pin!(async {
        store.wait(sleep(READ_WAIT)).await;
        store.wait(sleep(WRITE_WAIT)).await;
    });
    while request.as_mut().now_or_never().is_none() {
        assert!(now.get() < MINUTE, "the request waits for ever");
        now.set(now.get() + Duration::from_millis(1));
        meanwhile();
    }
    now.get()
}

#[test]
fn a_request_waits_for_a_hung_store_for_less_than_50_ms_and_not_at_all_for_one_that_is_away() {
    let Node { world, mut jobs } = Node::new(cookie(Mode::Learn));
    let sessions = &world.sessions;
    let store = sessions.store().unwrap();
    assert_eq!(time_waited(sessions, || do_jobs(sessions, &mut jobs, &mut Hashes::new())), Duration::from_millis(2));
    assert_eq!(time_waited(sessions, || ()), Duration::from_millis(45));
    assert_eq!(store.waits(), [("answered", 2), ("unanswered", 2)]);
    store.set_up(false);
    assert_eq!(time_waited(sessions, || ()), Duration::ZERO);
    store.set_up(true);
    for session in 0..5000 {
        world.send("GET /", &[], &[&format!("set-cookie: sid={session}")]);
    }
    assert_eq!((jobs.len(), time_waited(sessions, || ())), (4096, Duration::ZERO), "its queue is full");
}
