//! The datapath's thread: it applies snapshots, finds pods, and tidies up.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::cgroups::Tree;
use super::enrolment::{Enrolment, IN_FLIGHT};
use super::lease::Others;
use super::programs::Programs;
use super::services::Services;
use super::{Shared, sys};
use crate::snapshot::Snapshot;

/// The longest sleep, and so how soon the thread notices what other routers have done.
const TICK: Duration = Duration::from_millis(250);
/// A pod that is starting changes in ways that nothing reports, so each sign of it starts a run of retries.
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_secs(1);

pub struct Worker {
    shared: Arc<Shared>,
    bell: UnixDatagram,
    programs: Programs,
    services: Services,
    enrolment: Enrolment,
    tree: Tree,
    snapshot: Option<Arc<Snapshot>>,
    /// The other routers when this one last read the Service maps. `None` while it does not lead.
    leading: Option<Others>,
    /// The last failure to write them, which is logged once.
    failure: Option<String>,
    search: Timer,
    roll_call: Timer,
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
    pub fn new(
        shared: Arc<Shared>,
        bell: UnixDatagram,
        programs: Programs,
        services: Services,
        enrolment: Enrolment,
        tree: Tree,
    ) -> Self {
        Self {
            shared,
            bell,
            programs,
            services,
            enrolment,
            tree,
            snapshot: None,
            leading: None,
            failure: None,
            search: Timer::every(LAST_RETRY),
            roll_call: Timer::every(Duration::from_millis(500)),
            port_check: Timer::every(Duration::from_secs(1)),
            sweep: Timer::every(Duration::from_secs(60)),
        }
    }

    pub fn run(mut self) {
        while !self.shared.closed.load(Ordering::Acquire) {
            self.shared.lease.heartbeat();
            if self.shared.lease.is_held() {
                self.serve();
            } else {
                self.wind_down();
            }
            let [strangers, log] = self.programs.rings();
            let searching =
                self.enrolment.awaits_any().then(|| self.search.due.saturating_duration_since(Instant::now()));
            let sources = [self.bell.as_raw_fd(), self.tree.changes(), strangers, log];
            sys::wait_readable(sources, searching.map_or(TICK, |wait| wait.min(TICK)));
            while self.bell.recv(&mut [0]).is_ok() {}
        }
    }

    fn serve(&mut self) {
        let (stranger, cgroups_changed) = (self.programs.read_rings(), self.tree.changed());
        let news = self.shared.next.swap(None);
        let (is_first, is_new) = (self.snapshot.is_none(), news.is_some());
        let Some(snapshot) = news.or_else(|| self.snapshot.clone()) else { return };
        self.snapshot = Some(snapshot.clone());

        // At the start, a dead router's lease keeps affinity going until ours begins.
        if !is_first {
            self.shared.lease.reap();
        }
        let roll_call = self.roll_call.fires();
        self.write_services(&snapshot, is_new || (roll_call && self.failure.is_some()));

        // A stranger may be the new sandbox of a pod whose old one has just died.
        let deaths = (roll_call || stranger) && self.enrolment.forget_the_dead();
        let pods_changed = self.enrolment.set_pods(&snapshot.plan.pods);
        let moved = (self.port_check.fires() || pods_changed) && self.enrolment.move_conflicting_listeners();
        if deaths || pods_changed || moved || cgroups_changed {
            self.search = Timer::every(FIRST_RETRY);
        }
        if self.search.fires() || stranger {
            self.search.period = (self.search.period * 3 / 2).min(LAST_RETRY);
            self.enrolment.discover(&mut self.tree);
            self.shared.pods.store(Arc::new(self.enrolment.report()));
        }
        self.enrolment.finish_releases();

        if is_first {
            self.shared.lease.begin();
            self.shared.lease.reap();
            self.shared.started.store(true, Ordering::Release);
        }
        if self.sweep.fires() {
            self.shared.sockets.sweep_flows(&[]);
            if let Err(error) = self.shared.affinity.sweep() {
                tracing::warn!("cannot sweep the eBPF map of source-IP affinity: {error}");
            }
        }
    }

    /// The leader's duties: its Services in the maps, and its programs on the hooks.
    fn write_services(&mut self, snapshot: &Snapshot, changed: bool) {
        let Some(others) = self.shared.lease.leads() else {
            self.leading = None;
            return;
        };
        let disturbed = self.leading != Some(others);
        if disturbed || changed {
            let failure = self.lead(snapshot, disturbed.then_some(others)).err();
            if let Some(failure) = failure.as_ref().filter(|_| failure != self.failure) {
                tracing::error!("{failure}");
            }
            self.failure = failure;
        }
        self.services.collect_garbage();
        // Taking over the hooks counts too: a newer router that was starting meanwhile must take them back.
        if self.services.take_changed() || disturbed {
            self.shared.lease.note_write();
        }
        self.shared.sizes.store(Arc::new(self.services.sizes()));
    }

    fn lead(&mut self, snapshot: &Snapshot, taking_over_from: Option<Others>) -> Result<(), String> {
        if taking_over_from.is_some() {
            self.services.reload().map_err(|error| format!("cannot read the eBPF maps of Services: {error}"))?;
        }
        let synced = self.services.sync(snapshot);
        if taking_over_from.is_some() {
            self.programs.take_over().map_err(|error| error.to_string())?;
            self.leading = taking_over_from;
        }
        synced.map_err(|error| {
            let cause =
                if error.raw_os_error() == Some(libc::E2BIG) { "a map is full".into() } else { error.to_string() };
            format!("some Services are left to plain routing, as the eBPF maps cannot take them: {cause}")
        })
    }

    /// After the lease has ended: releases every pod, and goes on reporting those that die while the proxy drains.
    fn wind_down(&mut self) {
        self.programs.read_rings();
        self.tree.changed();
        if !self.shared.released.load(Ordering::Acquire) {
            self.enrolment.set_pods(&Arc::default());
            self.tree.stop_watching();
            std::thread::sleep(IN_FLIGHT);
            self.enrolment.finish_releases();
            self.shared.released.store(true, Ordering::Release);
        }
        if self.roll_call.fires() {
            self.enrolment.forget_the_dead();
        }
    }
}
