//! The datapath's thread: it applies the configuration, discovers pods and removes stale map entries.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::affinity::AffinityMap;
use super::config::Config;
use super::enrolment::{Enrolment, RELEASE_DELAY};
use super::leader::Leader;
use super::lease::Lease;
use super::pod::{PodEvent, Sockets};
use super::report::{Fault, PodReport};
use super::services::Sizes;
use super::wakeup::Wakeup;
use crate::sys::trim_heap;

/// The longest sleep, which bounds how late the thread notices changes by other routers.
const TICK: Duration = Duration::from_millis(250);

/// The state that the `Datapath` handle shares with its thread.
pub struct Shared {
    pub lease: Arc<Lease>,
    pub sockets: Arc<Sockets>,
    pub affinity: Arc<AffinityMap>,
    pub next: ArcSwapOption<Config>,
    pub status: Mutex<Status>,
    pub wakeup: Wakeup,
}

/// What the thread has done so far.
#[derive(Default)]
pub struct Status {
    pub stage: Stage,
    pub fault: Option<Fault>,
    pub pods: Vec<PodReport>,
    pub sizes: Sizes,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// No configuration has been applied yet.
    #[default]
    Starting,
    Serving,
    /// The lease has ended, and every pod is released.
    Released,
}

pub struct Worker {
    shared: Arc<Shared>,
    leader: Leader,
    enrolment: Enrolment,
    config: Option<Arc<Config>>,
    liveness_check: Timer,
    /// Nothing reports a change to a pod's reserved ports, so they are polled.
    port_check: Timer,
    sweep: Timer,
}

struct Timer {
    due: Instant,
    period: Duration,
}

impl Timer {
    fn every(period: Duration) -> Self {
        Self { due: Instant::now(), period }
    }

    fn fires(&mut self) -> bool {
        let now = Instant::now();
        let fires = self.due <= now;
        if fires {
            self.due = now + self.period;
        }
        fires
    }
}

impl Worker {
    pub fn new(shared: Arc<Shared>, leader: Leader, enrolment: Enrolment) -> Self {
        Self {
            shared,
            leader,
            enrolment,
            config: None,
            liveness_check: Timer::every(Duration::from_millis(500)),
            port_check: Timer::every(Duration::from_secs(1)),
            sweep: Timer::every(Duration::from_secs(60)),
        }
    }

    /// Returns once the `Datapath` is dropped.
    pub fn run(mut self) {
        while Arc::strong_count(&self.shared) > 1 {
            self.shared.lease.heartbeat();
            self.enrolment.discovery.read_events(Instant::now());
            if self.shared.lease.is_held() {
                self.serve();
            } else {
                self.drain();
            }
            let [unknown_netns, log] = self.leader.programs.rings();
            let discovery = &self.enrolment.discovery;
            let until_discovery = discovery.next_due().map(|due| due.saturating_duration_since(Instant::now()));
            let timeout = until_discovery.map_or(TICK, |wait| wait.min(TICK));
            self.shared.wakeup.wait(&[discovery.events(), unknown_netns, log], timeout);
        }
    }

    fn serve(&mut self) {
        let saw_unknown_netns = self.leader.programs.read_rings();
        let update = self.shared.next.swap(None);
        let is_first = self.config.is_none();
        let is_new = update.is_some();
        self.config = update.or(self.config.take());
        let Some(config) = self.config.clone() else { return };

        // Skipped on the first pass, so that a dead router's lease keeps in-kernel affinity working until ours begins.
        if !is_first {
            self.shared.lease.reap();
        }
        let liveness_check = self.liveness_check.fires();
        if liveness_check {
            let fault = self.leader.check_hooks();
            let before = std::mem::replace(&mut self.shared.status.lock().fault, fault);
            if before != fault {
                (self.enrolment.events)(PodEvent::Changed);
            }
        }
        let changed = is_new || (liveness_check && self.leader.failure.is_some());
        if let Some(sizes) = self.leader.write_services(&config, changed) {
            self.shared.status.lock().sizes = sizes;
        }

        // An unknown namespace may be the new sandbox of a pod whose old one has just exited.
        let exited = (liveness_check || saw_unknown_netns) && self.enrolment.remove_exited();
        let pods_changed = self.enrolment.set_pods(&config.pods);
        let port_check = self.port_check.fires();
        let moved = (port_check || pods_changed) && self.enrolment.move_conflicting_listeners(port_check);
        if saw_unknown_netns {
            self.enrolment.discovery.look_at_all(Instant::now());
        }
        let discovered = self.enrolment.discover();
        // The timer covers a router that has become the leader, and must publish pods that have not changed.
        if exited || pods_changed || moved || discovered || port_check {
            self.leader.publish_pods(&self.enrolment);
            self.shared.status.lock().pods = self.enrolment.report();
        }
        self.enrolment.finish_releases();

        if is_first {
            self.shared.lease.begin();
            self.shared.lease.reap();
            self.shared.status.lock().stage = Stage::Serving;
            trim_heap();
        }
        if is_first || pods_changed {
            (self.enrolment.events)(PodEvent::Changed);
        }
        if self.sweep.fires() {
            self.shared.sockets.flows.sweep(&[]);
            if let Err(error) = self.shared.affinity.sweep() {
                tracing::warn!("cannot remove expired entries from the eBPF affinity map: {error}");
            }
        }
    }

    /// Runs after the lease has ended. Releases every pod, and keeps reporting pods that exit while the proxy drains.
    fn drain(&mut self) {
        self.leader.programs.read_rings();
        self.leader.stop_reconnecting();
        if self.shared.status.lock().stage != Stage::Released {
            self.enrolment.set_pods(&Arc::default());
            std::thread::sleep(RELEASE_DELAY);
            self.enrolment.finish_releases();
            self.shared.status.lock().stage = Stage::Released;
        }
        if self.liveness_check.fires() {
            self.enrolment.remove_exited();
        }
    }
}
