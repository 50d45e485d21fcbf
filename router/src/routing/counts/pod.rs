//! One pod's sessions in one backend, which all workers share. Times are Unix milliseconds.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;

use super::id::SessionId;
use super::sample::Sample;
use super::sketch::Sketch;

/// How often [`PodSessions::sweep`] is to be called.
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_MS: u64 = SWEEP_INTERVAL.as_millis() as u64;
/// The most uses that wait to be entered in the sketch.
const MAX_PENDING: usize = 1024;

/// How long a session counts.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    /// Counted from its last use.
    pub idle_ms: u64,
    /// Its absolute timeout.
    pub ends_ms: u64,
}

impl Lifetime {
    fn end_after_use(self, used_ms: u64) -> u64 {
        used_ms.saturating_add(self.idle_ms).min(self.ends_ms)
    }
}

#[derive(Debug, Default)]
pub struct PodSessions {
    state: Mutex<State>,
    /// The count at the last sweep, and the sessions that have started since.
    recent_count: AtomicU64,
    /// The requests in flight whose response may start a session.
    starting: AtomicU64,
}

#[derive(Debug, Default)]
struct State {
    /// Reached through [`Self::sketch`], which brings it up to date.
    sketch: Sketch,
    /// Uses that the sketch lacks so far, each with the second until which it counts. A large sketch does not stay in
    /// the processor's caches, and entering many uses together misses them far less.
    pending: Vec<(SessionId, u32)>,
    /// The session of each request in flight. The limits on connections and streams bound it.
    open: Slab<(SessionId, Lifetime)>,
}

impl State {
    fn sketch(&mut self) -> &mut Sketch {
        self.enter_pending();
        &mut self.sketch
    }

    fn enter_pending(&mut self) {
        for (id, until) in self.pending.drain(..) {
            self.sketch.insert(id, until);
        }
    }

    fn note_use(&mut self, id: SessionId, until_ms: u64) {
        if self.pending.len() == MAX_PENDING {
            self.enter_pending();
        }
        self.pending.push((id, seconds_up(until_ms)));
    }
}

/// A request in flight. It keeps its session counted, or its pod in use while it may yet start one.
pub struct Visit {
    pod: Arc<PodSessions>,
    /// Its key in [`State::open`], if it has a session.
    session: Option<usize>,
}

impl PodSessions {
    /// For a request that has no session on this pod.
    pub fn visit_without_session(self: &Arc<Self>) -> Visit {
        self.starting.fetch_add(1, Relaxed);
        Visit { pod: self.clone(), session: None }
    }

    pub fn visit(self: &Arc<Self>, id: SessionId, lifetime: Lifetime, now_ms: u64) -> Visit {
        let mut state = self.state.lock();
        state.note_use(id, lifetime.end_after_use(now_ms));
        let key = state.open.insert((id, lifetime));
        Visit { pod: self.clone(), session: Some(key) }
    }

    /// Counts a session that has just begun here, so that the next choice of a pod knows of it.
    pub fn start(&self, id: SessionId, lifetime: Lifetime, now_ms: u64) {
        let is_new = self.state.lock().sketch().insert(id, seconds_up(lifetime.end_after_use(now_ms)));
        self.recent_count.fetch_add(is_new.into(), Relaxed);
    }

    /// Counts a session that goes on although its request went to another backend.
    pub fn extend(&self, id: SessionId, lifetime: Lifetime, used_ms: u64) {
        self.state.lock().note_use(id, lifetime.end_after_use(used_ms));
    }

    /// For a session that has moved to another pod.
    pub fn forget(&self, id: SessionId) {
        self.state.lock().sketch().remove(id);
    }

    /// What balancing compares. It takes no lock, and includes the sessions that may be starting, so that those which
    /// start together do not all go to one pod.
    pub fn load(&self) -> u64 {
        self.recent_count.load(Relaxed).saturating_add(self.starting.load(Relaxed))
    }

    pub fn sample(&self, now_ms: u64) -> Sample {
        self.state.lock().sketch().sample(seconds_down(now_ms))
    }

    /// Whether it has no session, and no request that may start one.
    pub fn is_idle(&self, now_ms: u64) -> bool {
        let mut state = self.state.lock();
        self.starting.load(Relaxed) == 0 && state.open.is_empty() && state.sketch().is_empty(seconds_down(now_ms))
    }

    /// Counts each request in flight as a use that lasts until the next sweep, and frees what has expired.
    pub fn sweep(&self, now_ms: u64) {
        let mut state = self.state.lock();
        let used = state.pending.len();
        state.enter_pending();
        let State { sketch, pending, open } = &mut *state;
        pending.shrink_to(2 * used);
        let next_ms = now_ms + SWEEP_MS;
        for (_, (id, lifetime)) in open.iter() {
            // A stream outlasts its session's absolute timeout, and the next sweep may be late.
            sketch.insert(*id, seconds_up(lifetime.end_after_use(next_ms).max(next_ms + SWEEP_MS)));
        }
        open.shrink_to_fit();
        self.recent_count.store(sketch.sweep(seconds_down(now_ms)), Relaxed);
    }
}

impl Visit {
    pub fn has_session(&self) -> bool {
        self.session.is_some()
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(key) = self.session {
            self.pod.state.lock().open.remove(key);
        } else {
            self.pod.starting.fetch_sub(1, Relaxed);
        }
    }
}

fn seconds_down(ms: u64) -> u32 {
    (ms / 1000).try_into().unwrap_or(u32::MAX)
}

fn seconds_up(ms: u64) -> u32 {
    seconds_down(ms.saturating_add(999))
}
