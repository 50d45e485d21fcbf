//! Who is on a connection, and what its requests are doing.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::HeaderValue;

use crate::datapath::PodIdentity;
use crate::proxy::worker::{Share, Site, Worker};
use crate::routing::{PoolId, Table};
use crate::session::{Caller, Families};
use crate::upstream::Upgraded;
use crate::wire::{Listener, Speller};

pub struct Client {
    pub worker: Rc<Worker>,
    pub site: Rc<Site>,
    pub pod: Option<Arc<PodIdentity>>,
    /// The caller's own address. A pod's connection comes from its loopback, which says nothing.
    pub source: IpAddr,
    pub dialled: SocketAddr,
    pub families: Families,
    pub tls: Option<Tls>,
    pub forwarded_for: OnceCell<HeaderValue>,
    /// The rule that stands in once the dialled port has lost its routes.
    pub unrouted: RefCell<Option<(PoolId, Rc<Table>)>>,
    /// The backend's side of a 101 that is on its way to the client.
    pub upgraded: Cell<Option<Box<Upgraded>>>,
    /// The last request had no body and said that it was the last, so no more bytes will come.
    pub said_goodbye: Cell<bool>,
    pub listener: RefCell<Listener>,
    pub speller: RefCell<Speller>,
    pub(super) stage: Cell<Stage>,
    pub(super) write_blocked: Cell<bool>,
    /// Set by every read and write, and cleared at each tick.
    pub(super) active: Cell<bool>,
    /// Bytes of the next response head that were sent ahead, to learn whether the client is still there.
    pub(super) sent_ahead: Cell<usize>,
    /// A request waits for its response head.
    pub awaiting_head: Cell<bool>,
    in_flight: Cell<u32>,
    /// Responses that have handed over a piece of their body, and have not been asked for the next.
    pub(super) unread: Cell<u32>,
    _share: Share,
}

pub struct Tls {
    pub server_name: Option<Box<str>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    BetweenRequests,
    /// Part of an HTTP/1 head has come.
    ReadingHead,
    Serving,
}

impl Client {
    pub(super) fn new(worker: Rc<Worker>, site: Rc<Site>, peer: IpAddr, dialled: SocketAddr, share: Share) -> Self {
        let pod = site.entrance.as_pod().map(|pod| pod.identity());
        let (source, families) = match &pod {
            None => (peer, Families { prefer_v6: peer.is_ipv6(), ..Families::ANY }),
            Some(pod) => {
                let of_family = |v6: bool| pod.addresses.iter().copied().find(|address| address.is_ipv6() == v6);
                let v6 = dialled.is_ipv6();
                let families = Families {
                    v4: !v6 || of_family(false).is_some(),
                    v6: v6 || of_family(true).is_some(),
                    prefer_v6: v6,
                };
                (pod.address_towards(dialled.ip()).unwrap_or(peer), families)
            }
        };
        Self {
            worker,
            site,
            pod,
            source,
            dialled,
            families,
            tls: None,
            forwarded_for: OnceCell::new(),
            unrouted: RefCell::new(None),
            upgraded: Cell::new(None),
            said_goodbye: Cell::new(false),
            listener: RefCell::default(),
            speller: RefCell::default(),
            stage: Cell::new(Stage::BetweenRequests),
            write_blocked: Cell::new(false),
            active: Cell::new(false),
            sent_ahead: Cell::new(0),
            awaiting_head: Cell::new(false),
            in_flight: Cell::new(0),
            unread: Cell::new(0),
            _share: share,
        }
    }

    pub(super) fn expects_tls(&self) -> bool {
        self.pod.is_none() && self.worker.proxy.snapshot.load().gateways.get(&self.dialled).is_some_and(|port| port.tls)
    }

    pub fn caller(&self, now: Instant) -> Caller {
        let now_ms = self.worker.unix_millis(now);
        Caller { tls: self.tls.is_some(), pod: self.pod.is_some(), families: self.families, now_ms }
    }

    /// A Gateway's clients are many, so one of them must not use up a limit that all share.
    pub fn has_too_many_unread(&self) -> bool {
        let unread = if self.pod.is_some() { self.site.entrance.quota.unread() } else { self.unread.get() as usize };
        unread >= self.worker.proxy.limits.max_unread_responses as usize
    }

    /// No request, and no body of one, is under way.
    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.get() == 0
    }
}

/// Held by a request and by each of its bodies, so that the connection knows when it is idle.
pub struct InFlight {
    client: Rc<Client>,
    unread: bool,
}

impl InFlight {
    pub fn new(client: &Rc<Client>) -> Self {
        client.stage.set(Stage::Serving);
        client.in_flight.set(client.in_flight.get() + 1);
        Self { client: client.clone(), unread: false }
    }

    /// Notes whether it is the client, rather than the backend, that a response waits for.
    pub fn set_unread(&mut self, unread: bool) {
        let was = std::mem::replace(&mut self.unread, unread);
        self.client.unread.set(self.client.unread.get() + u32::from(unread) - u32::from(was));
    }
}

impl Clone for InFlight {
    fn clone(&self) -> Self {
        Self::new(&self.client)
    }
}

impl Deref for InFlight {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_unread(false);
        self.client.in_flight.set(self.client.in_flight.get() - 1);
    }
}
