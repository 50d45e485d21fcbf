//! What the connections of one worker thread share. None of it needs a lock.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use ahash::HashMap;

use super::listener::{Phase, ProxyListener};
use super::shared::Proxy;
use crate::proxy::limits::Budget;
use crate::proxy::telemetry::{SeriesCache, Throttle};
use crate::proxy::upstream::{Dialer, Pool};
use crate::routing::Rule;
use crate::routing::error::{Failure, Reason};

/// A listener, with what one worker keeps for it.
pub struct ActiveListener {
    pub listener: Arc<ProxyListener>,
    pub pool: Rc<Pool>,
    /// For the mirrors' connections, since a slow mirror must not slow the caller. Each copy in flight holds a clone.
    pub mirrors: Rc<Budget>,
}

pub struct Worker {
    pub proxy: Arc<Proxy>,
    listeners: RefCell<HashMap<*const ProxyListener, Rc<ActiveListener>>>,
    pub series: RefCell<SeriesCache>,
    /// One moment on both clocks, so that a request reads only the monotonic one.
    epoch: Cell<(Instant, u64)>,
    /// By [`Reason`].
    throttles: Box<[Throttle]>,
}

fn both_clocks() -> (Instant, u64) {
    (Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
}

impl Worker {
    pub fn new(proxy: Arc<Proxy>) -> Rc<Self> {
        Rc::new(Self {
            proxy,
            listeners: RefCell::default(),
            series: RefCell::default(),
            epoch: Cell::new(both_clocks()),
            throttles: Reason::ALL.iter().map(|_| Throttle::default()).collect(),
        })
    }

    pub(super) fn activate(&self, listener: &Arc<ProxyListener>) -> Rc<ActiveListener> {
        let new = || {
            let pod = listener.as_pod().map(|caller| caller.pod.clone());
            let pool = Pool::new(Dialer { pod, quota: listener.quota.clone() }, self.proxy.limits.clone());
            Rc::new(ActiveListener {
                listener: listener.clone(),
                pool,
                mirrors: Rc::new(self.proxy.memory.shared_budget()),
            })
        };
        self.listeners.borrow_mut().entry(Arc::as_ptr(listener)).or_insert_with(new).clone()
    }

    /// Drops what is no longer used. To be called once a second.
    pub fn sweep(&self) {
        self.epoch.set(both_clocks());
        self.series.borrow_mut().sweep();
        self.listeners.borrow_mut().retain(|_, active| {
            let ActiveListener { listener, pool, .. } = &**active;
            pool.sweep(self.proxy.memory.has_only_the_reserve());
            listener.phase() == Phase::Open && !pool.is_empty() || Rc::strong_count(active) > 1
        });
    }

    pub fn unix_millis(&self, now: Instant) -> u64 {
        let (instant, millis) = self.epoch.get();
        millis + now.saturating_duration_since(instant).as_millis() as u64
    }

    /// Counts and logs an error that the router answers itself.
    pub fn report(&self, listener: &ProxyListener, failure: &Failure, rule: Option<&Rule>) {
        let reason = failure.reason;
        self.proxy.failures.count(reason as usize);
        let rule = rule.map(|rule| format!(", {} rule {}", rule.route, rule.index)).unwrap_or_default();
        let answer = format_args!("answered {} {}", reason.status().as_u16(), reason.name());
        self.throttles[reason as usize].warn(format_args!("{answer} ({listener}{rule}): {}", failure.detail));
    }
}
