//! The threads that serve connections. Each has a runtime of its own and steals no work, so a request stays on one
//! core and its state needs no lock.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use ahash::HashMap;
use tokio::sync::mpsc;

use super::accept::{self, Accepted};
use super::entrance::{Entrance, Phase};
use super::failure::{Failure, Reason};
use super::{Proxy, connection};
use crate::telemetry::{SeriesCache, Throttle};
use crate::upstream::{Dialer, Pool};

const BEAT: Duration = Duration::from_millis(250);
const BEATS_A_SWEEP: u32 = 4;
/// A worker that has missed its beats for this long is taken to be stuck.
const STUCK: Duration = Duration::from_millis(1250);

enum Job {
    Listen(Arc<Entrance>, std::net::TcpListener, Share),
    Serve(Accepted, Share),
}

/// A worker as other threads see it.
struct Handle {
    jobs: mpsc::UnboundedSender<Job>,
    connections: Arc<AtomicUsize>,
    /// Milliseconds from the start to its last beat.
    beat: AtomicU64,
}

/// Counts one socket for as long as it is held, its way to a worker included.
pub(super) struct Share(Arc<AtomicUsize>);

impl Share {
    fn of(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count.clone())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

pub struct Workers {
    handles: Box<[Handle]>,
    started: Instant,
    listeners: Arc<AtomicUsize>,
    next: AtomicUsize,
}

impl Workers {
    pub fn start(proxy: &Arc<Proxy>, count: usize) -> io::Result<Arc<Self>> {
        let (senders, queues): (Vec<_>, Vec<_>) = (0..count).map(|_| mpsc::unbounded_channel()).unzip();
        let handle = |jobs| Handle { jobs, connections: Arc::default(), beat: AtomicU64::new(0) };
        let handles = senders.into_iter().map(handle).collect();
        let workers =
            Arc::new(Self { handles, started: Instant::now(), listeners: Arc::default(), next: AtomicUsize::new(0) });
        for (index, jobs) in queues.into_iter().enumerate() {
            let (proxy, peers) = (proxy.clone(), workers.clone());
            let (built, outcome) = std::sync::mpsc::channel();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                match tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()) {
                    Ok(runtime) => {
                        let _ = built.send(Ok(()));
                        runtime.block_on(Worker::new(index, proxy, peers).run(jobs));
                    }
                    Err(error) => drop(built.send(Err(error))),
                }
            })?;
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(workers)
    }

    /// Serves a non-blocking listener until its entrance drains.
    pub fn listen(&self, entrance: &Arc<Entrance>, listener: std::net::TcpListener) {
        let handle = &self.handles[self.next.fetch_add(1, Relaxed) % self.handles.len()];
        // A worker's queue closes only if it died, and the watchdog deals with that.
        let _ = handle.jobs.send(Job::Listen(entrance.clone(), listener, Share::of(&self.listeners)));
    }

    /// Open client connections on each worker.
    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.handles.iter().map(|handle| handle.connections.load(Relaxed))
    }

    pub fn is_listening(&self) -> bool {
        self.listeners.load(Relaxed) > 0
    }

    pub fn all_alive(&self) -> bool {
        let now = self.started.elapsed();
        self.handles.iter().all(|handle| now.saturating_sub(Duration::from_millis(handle.beat.load(Relaxed))) < STUCK)
    }
}

/// An entrance, with what one worker keeps for it.
pub(super) struct Site {
    pub entrance: Arc<Entrance>,
    pub pool: Rc<Pool>,
    /// Each mirrored request in flight holds a clone.
    pub mirrors: Rc<()>,
}

pub(super) struct Worker {
    index: usize,
    pub proxy: Arc<Proxy>,
    peers: Arc<Workers>,
    sites: RefCell<HashMap<*const Entrance, Rc<Site>>>,
    pub series: RefCell<SeriesCache>,
    /// A moment on both clocks, so that a request reads only the monotonic one.
    epoch: Cell<(Instant, u64)>,
    throttles: Box<[Throttle]>,
    /// Refused connections that are waiting for their client to read why.
    pub refusing: Cell<usize>,
}

fn both_clocks() -> (Instant, u64) {
    (Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
}

impl Worker {
    fn new(index: usize, proxy: Arc<Proxy>, peers: Arc<Workers>) -> Rc<Self> {
        Rc::new(Self {
            index,
            proxy,
            peers,
            sites: RefCell::default(),
            series: RefCell::default(),
            epoch: Cell::new(both_clocks()),
            throttles: Reason::ALL.iter().map(|_| Throttle::default()).collect(),
            refusing: Cell::new(0),
        })
    }

    async fn run(self: Rc<Self>, mut jobs: mpsc::UnboundedReceiver<Job>) {
        tokio::task::spawn_local(crate::wire::send_outboxes());
        let mut beat = tokio::time::interval(BEAT);
        beat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut beats = 0u32;
        loop {
            tokio::select! {
                Some(job) = jobs.recv() => match job {
                    Job::Listen(entrance, listener, share) => {
                        tokio::task::spawn_local(accept::run(self.clone(), entrance, listener, share));
                    }
                    Job::Serve(accepted, share) => self.serve(accepted, share),
                },
                _ = beat.tick() => {
                    self.peers.handles[self.index].beat.store(self.peers.started.elapsed().as_millis() as u64, Relaxed);
                    beats = beats.wrapping_add(1);
                    if beats.is_multiple_of(BEATS_A_SWEEP) {
                        self.sweep();
                    }
                }
            }
        }
    }

    fn sweep(&self) {
        self.epoch.set(both_clocks());
        self.series.borrow_mut().sweep();
        self.sites.borrow_mut().retain(|_, site| {
            site.pool.sweep();
            let worth_keeping = site.entrance.phase() == Phase::Open && !site.pool.is_empty();
            worth_keeping || Rc::strong_count(site) > 1
        });
    }

    /// Gives a new connection to the worker that has fewest, so that one pod's load reaches them all.
    pub fn assign(self: &Rc<Self>, accepted: Accepted) {
        let handles = &self.peers.handles;
        let load = |index: &usize| (handles[*index].connections.load(Relaxed), *index != self.index);
        let chosen = (0..handles.len()).min_by_key(load).unwrap_or(self.index);
        let share = Share::of(&handles[chosen].connections);
        if chosen == self.index {
            self.serve(accepted, share);
        } else {
            let _ = handles[chosen].jobs.send(Job::Serve(accepted, share));
        }
    }

    /// Each connection is a task, so a panic ends only that connection.
    fn serve(self: &Rc<Self>, accepted: Accepted, share: Share) {
        let entrance = &accepted.entrance;
        let new_site = || {
            let dialer = Dialer { pod: entrance.as_pod().cloned(), quota: entrance.quota.clone() };
            Rc::new(Site {
                entrance: entrance.clone(),
                pool: Pool::new(dialer, self.proxy.limits.clone()),
                mirrors: Rc::new(()),
            })
        };
        let site = self.sites.borrow_mut().entry(Arc::as_ptr(entrance)).or_insert_with(new_site).clone();
        connection::start(self, site, accepted, share);
    }

    pub fn unix_millis(&self, now: Instant) -> u64 {
        let (instant, millis) = self.epoch.get();
        millis + now.saturating_duration_since(instant).as_millis() as u64
    }

    /// Counts and logs an error that the router answers itself.
    pub fn report(&self, entrance: &Entrance, failure: &Failure, rule: Option<&crate::routing::Rule>) {
        let reason = failure.reason;
        self.proxy.failures.count(reason as usize);
        let Some(held_back) = self.throttles[reason as usize].admit(Instant::now()) else { return };
        let rule = rule.map(|rule| format!(", {} rule {}", rule.route, rule.index)).unwrap_or_default();
        let more = if held_back > 0 { format!(" ({held_back} more not logged)") } else { String::new() };
        tracing::warn!(
            "answered {} {} ({entrance}{rule}): {}{more}",
            reason.status().as_u16(),
            reason.name(),
            failure.detail
        );
    }
}
