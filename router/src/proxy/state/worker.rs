//! What the connections of one worker thread share. None of it needs a lock.

use std::cell::{Cell, RefCell};
use std::fmt::Arguments;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ahash::HashMap;

use super::listener::{Phase, ProxyListener};
use super::shared::Proxy;
use crate::proxy::limits::Budget;
use crate::proxy::telemetry::{Access, LabelledSeries, SeriesCache, Throttle, printable};
use crate::proxy::upstream::{Dialer, Pool};
use crate::routing::error::{Failure, Reason};
use crate::routing::snapshot::EndpointSet;
use crate::routing::{Rule, hostname};
use crate::sys::now_ms;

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
    series: RefCell<SeriesCache>,
    /// One moment on both clocks, so that a request reads only the monotonic one.
    epoch: Cell<(Instant, u64)>,
    /// By [`Reason`].
    throttles: Box<[Throttle]>,
}

impl Worker {
    pub fn new(proxy: Arc<Proxy>) -> Rc<Self> {
        Rc::new(Self {
            proxy,
            listeners: RefCell::default(),
            series: RefCell::default(),
            epoch: Cell::new((Instant::now(), now_ms())),
            throttles: Reason::ALL.iter().map(|_| Throttle::default()).collect(),
        })
    }

    pub(super) fn activate(&self, listener: &Arc<ProxyListener>) -> Rc<ActiveListener> {
        let new = || {
            let pod = listener.as_pod().cloned();
            let pool = Pool::new(Dialer { pod, quota: listener.quota.clone(), limits: self.proxy.limits.clone() });
            let mirrors = Rc::new(self.proxy.memory.shared_budget());
            Rc::new(ActiveListener { listener: listener.clone(), pool, mirrors })
        };
        self.listeners.borrow_mut().entry(Arc::as_ptr(listener)).or_insert_with(new).clone()
    }

    /// Drops what is no longer used. To be called once a second.
    pub fn sweep(&self) {
        self.epoch.set((Instant::now(), now_ms()));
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

    pub fn series(&self, rule: Option<&Arc<Rule>>, backend: Option<&EndpointSet>) -> Rc<LabelledSeries> {
        self.series.borrow_mut().get(&self.proxy.traffic, rule, backend)
    }

    /// Counts and logs an error that the router answers itself.
    pub fn report(&self, listener: &ProxyListener, failure: &Failure, rule: Option<&Rule>) {
        self.report_as(format_args!("answered {}", failure.reason.status().as_u16()), listener, failure, rule);
    }

    /// As [`Self::report`], with what the router did in place of answering.
    pub fn report_as(&self, action: Arguments<'_>, listener: &ProxyListener, failure: &Failure, rule: Option<&Rule>) {
        let Failure { reason, detail } = failure;
        self.proxy.failures.count(*reason as usize);
        let rule = rule.map(|rule| format!(", {rule}")).unwrap_or_default();
        self.throttles[*reason as usize].warn(format_args!("{action} {} ({listener}{rule}): {detail}", reason.name()));
    }

    /// As [`Self::report`], for a connection that is refused before a request has been read from it. The tap gets a
    /// line with no method, host or path.
    pub fn report_refusal(&self, listener: &ProxyListener, client: IpAddr, dialled: SocketAddr, failure: &Failure) {
        self.report(listener, failure, None);
        let access = Access {
            status: failure.reason.status().as_u16(),
            error: Some(failure.reason.name().into()),
            detail: Some(printable(&*failure.detail)),
            ..self.start_line(listener, client, dialled, "")
        };
        self.proxy.tap.record(&access, true);
    }

    /// The part of a line that says when it ended, who called, and what they dialled.
    pub fn start_line<'a>(
        &'a self,
        listener: &ProxyListener,
        client: IpAddr,
        dialled: SocketAddr,
        host: &'a str,
    ) -> Access<'a> {
        let snapshot = self.proxy.snapshot.load();
        let mut access = Access {
            time: format!("{:.3}", jiff::Timestamp::now()),
            node: self.proxy.node_name.as_deref().map(Into::into),
            client: Some(client),
            host: printable(host),
            ..Access::default()
        };
        if let Some(pod) = listener.as_pod() {
            let port = snapshot.services.get(&dialled);
            access.pod = Some(pod.to_string());
            access.service = port.map(|port| snapshot.endpoint_set(port.endpoint_set).to_string());
        } else if let Some(port) = snapshot.gateways.get(&dialled) {
            access.gateway = port.gateway_for(&hostname(host)).map(str::to_owned);
        }
        access
    }
}
