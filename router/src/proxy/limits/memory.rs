//! Bounds the memory that each caller, and all of them together, can make the router hold.
//!
//! Whatever is held for a caller is charged to its account. As the account fills, the caller gets smaller reads and
//! HTTP/2 windows, and then its new requests and connections wait. A request that was admitted can always go on with
//! [`MIN_BUFFER`] bytes in each direction, so the requests that stall never stop those that are being read.

use std::net::{IpAddr, Ipv6Addr};
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use ahash::HashMap;
use tokio::sync::Notify;

/// The part of a body that a request may hold without a charge beyond its own.
pub const MIN_BUFFER: usize = 2 * 1024;
/// An estimate of a request's state and its upstream connection, with [`MIN_BUFFER`] in each direction and usual heads.
pub const REQUEST_BYTES: usize = 12 * 1024;
/// The memory of a head that [`REQUEST_BYTES`] covers.
pub const USUAL_HEAD_BYTES: usize = 2 * 1024;
/// Requests that are charged less than this between them are admitted, however full their account is. Otherwise
/// connections alone could fill it, and none of them would ever finish.
const ALWAYS_ADMITTED: usize = 32 * 1024;
/// How often a waiter rechecks; memory freed by other callers does not wake it.
const RECHECK: Duration = Duration::from_secs(1);

/// Each limit is so many sixteenths of the caller's share. The rest is for what the estimates miss.
mod sixteenths {
    pub const MIRRORS_STOP: usize = 8;
    pub const CONNECTIONS_WAIT: usize = 9;
    pub const REQUESTS_WAIT: usize = 11;
    pub const READING_STOPS: usize = 13;
    pub const CONNECTIONS_ARE_REFUSED: usize = 14;
}

/// What memory is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Connection,
    Request,
    /// An HTTP/2 request that has been read, and is not yet admitted.
    Queued,
    /// What an HTTP/2 backend has been allowed to send.
    Window,
    /// Bytes that have been read and not yet written.
    Buffer,
    /// A body that is kept for its rule's retries.
    Retry,
    /// A mirrored request, and the part of its body that the mirror has not yet taken.
    Mirror,
}

/// How sparing to be with one kind of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    Low,
    High,
    Full,
}

/// The memory of all callers.
pub struct Memory {
    total: usize,
    per_caller: usize,
    used: AtomicUsize,
    addresses: Mutex<HashMap<IpAddr, Weak<Account>>>,
}

impl Memory {
    pub fn new(total: usize, per_caller: usize) -> Arc<Self> {
        Arc::new(Self { total, per_caller, used: AtomicUsize::new(0), addresses: Mutex::default() })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn pod_account(self: &Arc<Self>) -> Arc<Account> {
        self.open(None)
    }

    /// The account of a Gateway's client. An IPv6 host can take any address of its /64, so that is one caller.
    pub fn address_account(self: &Arc<Self>, address: IpAddr) -> Arc<Account> {
        let address = match address {
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
        let mut addresses = self.addresses();
        let known = addresses.entry(address).or_default();
        known.upgrade().unwrap_or_else(|| {
            let account = self.open(Some(address));
            *known = Arc::downgrade(&account);
            account
        })
    }

    /// The account of one connection from a load balancer, whose many clients must not share a limit.
    pub fn connection_account(self: &Arc<Self>, balancer: IpAddr) -> Arc<Account> {
        self.open(Some(balancer))
    }

    fn open(self: &Arc<Self>, address: Option<IpAddr>) -> Arc<Account> {
        Arc::new(Account { memory: self.clone(), address, used: Default::default(), queues: Default::default() })
    }

    fn addresses(&self) -> MutexGuard<'_, HashMap<IpAddr, Weak<Account>>> {
        self.addresses.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The memory of one caller, on all workers.
pub struct Account {
    memory: Arc<Memory>,
    /// `None` for a pod.
    address: Option<IpAddr>,
    /// By [`Use`].
    used: [AtomicUsize; 7],
    /// Of connections, and of requests.
    queues: [Queue; 2],
}

#[derive(Default)]
struct Queue {
    waiters: AtomicUsize,
    room: Notify,
}

impl Account {
    fn of(&self, kind: Use) -> usize {
        self.used[kind as usize].load(Relaxed)
    }

    /// The bytes charged, and a sixteenth of the share. The share is at most a quarter of what the other callers leave
    /// free, so some is always left for the next. Gateways' clients are many, and leave an eighth to the pods.
    fn level(&self) -> (usize, usize) {
        let (memory, own) = (&self.memory, self.used.iter().map(|used| used.load(Relaxed)).sum::<usize>());
        let total = if self.address.is_some() { memory.total / 8 * 7 } else { memory.total };
        let free = total.saturating_sub(memory.used().saturating_sub(own));
        (own, memory.per_caller.min(free / 4) / 16)
    }

    /// For a [`Use::Connection`] or a [`Use::Request`].
    pub fn has_room_for(&self, kind: Use) -> bool {
        let (used, unit) = self.level();
        let admitted = used.saturating_sub(self.of(Use::Queued));
        match kind {
            Use::Connection => admitted < sixteenths::CONNECTIONS_WAIT * unit,
            _ => admitted < sixteenths::REQUESTS_WAIT * unit || self.of(Use::Request) < ALWAYS_ADMITTED,
        }
    }

    /// Each step of pressure is one sixteenth of the share that is used for `kind`.
    pub fn pressure(&self, kind: Use) -> Pressure {
        let (used, unit) = self.level();
        match self.of(kind) {
            _ if kind != Use::Queued && used >= sixteenths::REQUESTS_WAIT * unit => Pressure::Full,
            bytes if bytes < unit => Pressure::None,
            bytes if bytes < 2 * unit => Pressure::Low,
            bytes if bytes < 3 * unit => Pressure::High,
            _ => Pressure::Full,
        }
    }

    /// How many more bytes copies of bodies may take as `kind`. Mirrors stop before anything has to wait for their
    /// memory, and leave half of all memory alone, since the other callers' shares shrink with it.
    pub fn room_for_copies(&self, kind: Use) -> usize {
        let (used, unit) = self.level();
        let left_of = |sixteenths: usize| (sixteenths * unit).saturating_sub(self.of(kind));
        let left_until = |sixteenths: usize| (sixteenths * unit).saturating_sub(used);
        match kind {
            Use::Mirror => {
                let left_of_all = (self.memory.total / 2).saturating_sub(self.memory.used());
                left_of(4).min(left_until(sixteenths::MIRRORS_STOP)).min(left_of_all)
            }
            Use::Retry => left_of(7).min(left_until(sixteenths::REQUESTS_WAIT)),
            _ => left_of(3).min(left_until(sixteenths::REQUESTS_WAIT)),
        }
    }

    /// Whether nothing that can wait may take more memory.
    pub fn is_exhausted(&self) -> bool {
        let (used, unit) = self.level();
        used >= sixteenths::READING_STOPS * unit
    }

    /// Whether even an idle connection is too much.
    pub fn refuses_connections(&self) -> bool {
        let (used, unit) = self.level();
        used >= sixteenths::CONNECTIONS_ARE_REFUSED * unit
    }

    pub fn has_waiters(&self, kind: Use) -> bool {
        self.queue(kind).waiters.load(Relaxed) > 0
    }

    fn queue(&self, kind: Use) -> &Queue {
        &self.queues[usize::from(kind != Use::Connection)]
    }

    fn wake_waiters(&self) {
        for kind in [Use::Connection, Use::Request] {
            if self.has_waiters(kind) && self.has_room_for(kind) {
                self.queue(kind).room.notify_one();
            }
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let Some(address) = self.address else { return };
        let mut addresses = self.memory.addresses();
        if addresses.get(&address).is_some_and(|known| known.strong_count() == 0) {
            addresses.remove(&address);
        }
    }
}

/// One connection's handle on its caller's account. Cloning it writes to no memory that workers share.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "clones change the count of the `Rc`, which is not atomic")]
pub struct Budget(Rc<Arc<Account>>);

impl std::ops::Deref for Budget {
    type Target = Account;

    fn deref(&self) -> &Account {
        &self.0
    }
}

impl Budget {
    pub fn new(account: Arc<Account>) -> Self {
        Self(Rc::new(account))
    }

    /// Charges for memory that is taken whether or not there is room.
    pub fn charge(&self, kind: Use, bytes: usize) -> Charge {
        let mut charge = Charge { budget: self.clone(), kind, bytes: 0 };
        charge.set(bytes);
        charge
    }

    /// Charges for a connection or a request, unless it has to wait.
    pub fn try_admit(&self, kind: Use, bytes: usize) -> Option<Charge> {
        (!self.has_waiters(kind) && self.has_room_for(kind)).then(|| self.charge(kind, bytes))
    }

    /// Waits its turn, and then charges for a connection or a request.
    pub async fn admit(&self, kind: Use, bytes: usize) -> Charge {
        struct Waiter<'a>(&'a Account, Use);
        impl Drop for Waiter<'_> {
            fn drop(&mut self) {
                self.0.queue(self.1).waiters.fetch_sub(1, Relaxed);
                self.0.wake_waiters();
            }
        }

        self.queue(kind).waiters.fetch_add(1, Relaxed);
        let _waiter = Waiter(self, kind);
        loop {
            let mut turn = pin!(self.queue(kind).room.notified());
            turn.as_mut().enable();
            self.wake_waiters();
            while tokio::time::timeout(RECHECK, turn.as_mut()).await.is_err() {
                self.wake_waiters();
            }
            if self.has_room_for(kind) {
                return self.charge(kind, bytes);
            }
        }
    }
}

/// Counts bytes against a caller until it is dropped.
pub struct Charge {
    budget: Budget,
    kind: Use,
    bytes: usize,
}

impl Charge {
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.change_to(bytes);
        }
    }

    fn change_to(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        for count in [&self.budget.used[self.kind as usize], &self.budget.memory.used] {
            count.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
        if bytes < before {
            self.budget.wake_waiters();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests;
