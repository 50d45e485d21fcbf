//! Bounds the memory that each caller, and all of them together, can make the router hold.
//!
//! Whatever is held for a caller is charged to its account, in the router or in the kernel's socket buffers. There are
//! two limits. A caller may use what the others leave of the total, less a reserve. And only so many of its bytes may
//! wait for a slow reader, so its buffers and windows get smaller as those grow. Nothing here waits: at either limit a
//! new request is refused, and well past it the streams that have stalled are reset.
//!
//! Bytes can arrive faster than those resets free them. What a large caller takes once it is that far past its part is
//! its overdraft, and counts against it alone, so that the others still find the reserve free.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use ahash::HashMap;
use derive_more::Display;
use parking_lot::Mutex;

use crate::protocol::message::StreamError;
use crate::proxy::telemetry::Throttle;
use crate::routing::balance::host_of;
use crate::routing::error::Reason;

/// The part of a body that a request may hold without a charge beyond its own.
pub const MIN_BUFFER: usize = 2 * 1024;
/// An estimate of a request's state and its upstream connection, with [`MIN_BUFFER`] in each direction and usual heads.
pub const REQUEST_BYTES: usize = 16 * 1024;
/// The memory of a head that [`REQUEST_BYTES`] covers.
pub const USUAL_HEAD_BYTES: usize = 2 * 1024;
/// A caller with less room than this gets small reads and windows.
const SHORT_BELOW: usize = 1024 * 1024;
/// One buffer or window may take one of so many parts of its caller's room, so that some is always left for the next.
const PARTS_OF_ROOM: usize = 4;
/// Once only the reserve is left, a caller may hold one of so many parts of what is free.
const PARTS_OF_RESERVE: usize = 16;

/// What memory is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// What a connection or a request needs, however fast its peers are.
    State,
    /// Bytes that have arrived, and that their reader has not yet taken.
    Waiting,
    /// A body that is kept to be sent again.
    Retry,
    /// A mirrored request, and the part of its body that the mirror has not yet taken.
    Mirror,
    /// Space in a large window or receive buffer. It takes no memory yet, but a peer may fill it at any time.
    Granted,
}

#[derive(Display)]
enum Owner {
    #[display("pod {_0}")]
    Pod(String),
    #[display("client {_0}")]
    Address(IpAddr),
    #[display("no single caller")]
    Nobody,
}

/// The memory of all callers.
#[derive(Default)]
pub struct Memory {
    total: usize,
    /// The limit for a caller's [`Use::Waiting`].
    per_caller: usize,
    used: AtomicUsize,
    /// The part of `used` that is some caller's overdraft.
    overdrafts: AtomicUsize,
    granted: AtomicUsize,
    resets: AtomicU64,
    addresses: Mutex<HashMap<IpAddr, Weak<Account>>>,
}

impl Memory {
    pub fn new(total: usize, per_caller: usize) -> Arc<Self> {
        Arc::new(Self { total, per_caller, ..Self::default() })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The connections and streams that were reset to free memory.
    pub fn resets(&self) -> u64 {
        self.resets.load(Relaxed)
    }

    fn count_of(&self, kind: Use) -> &AtomicUsize {
        if kind == Use::Granted { &self.granted } else { &self.used }
    }

    /// What only callers that hold little may use.
    fn reserve(&self) -> usize {
        self.total / 8
    }

    pub fn has_only_the_reserve(&self) -> bool {
        self.used() + self.reserve() >= self.total
    }

    pub fn pod_account(self: &Arc<Self>, name: String) -> Arc<Account> {
        self.open(Owner::Pod(name))
    }

    /// The account of a Gateway's client. An IPv6 host can take any address of its /64, so that is one caller.
    pub fn address_account(self: &Arc<Self>, address: IpAddr) -> Arc<Account> {
        let address = host_of(address);
        let mut addresses = self.addresses.lock();
        if let Some(account) = addresses.get(&address).and_then(Weak::upgrade) {
            return account;
        }
        let account = self.open(Owner::Address(address));
        addresses.insert(address, Arc::downgrade(&account));
        account
    }

    /// The account of one connection from a load balancer, whose many clients must not share a limit.
    pub fn connection_account(self: &Arc<Self>, balancer: IpAddr) -> Arc<Account> {
        self.open(Owner::Address(balancer))
    }

    /// A new account for something that callers share. It counts towards the total, and against none of them.
    pub fn shared_budget(self: &Arc<Self>) -> Budget {
        Budget::new(self.open(Owner::Nobody))
    }

    fn open(self: &Arc<Self>, owner: Owner) -> Arc<Account> {
        Arc::new(Account { memory: self.clone(), owner, used: Default::default(), overdraft: 0.into() })
    }
}

/// The memory of one caller, on all workers.
pub struct Account {
    pub memory: Arc<Memory>,
    owner: Owner,
    /// By [`Use`].
    used: [AtomicUsize; 5],
    overdraft: AtomicUsize,
}

impl Account {
    fn of(&self, kind: Use) -> usize {
        self.used[kind as usize].load(Relaxed)
    }

    fn held(&self) -> usize {
        self.of(Use::State) + self.of(Use::Waiting) + self.of(Use::Retry) + self.of(Use::Mirror)
    }

    /// Gateways' clients are many, so they and what they share leave a part of the reserve to the pods.
    fn free(&self) -> usize {
        let for_pods = if let Owner::Pod(_) = self.owner { 0 } else { self.memory.reserve() / 4 };
        let of_others = self.memory.overdrafts.load(Relaxed).saturating_sub(self.overdraft.load(Relaxed));
        (self.memory.total + of_others).saturating_sub(self.memory.used() + for_pods)
    }

    #[inline]
    fn take(&self, kind: Use, bytes: usize) {
        self.used[kind as usize].fetch_add(bytes, Relaxed);
        self.memory.count_of(kind).fetch_add(bytes, Relaxed);
        if kind != Use::Granted && self.runs_up_overdraft() {
            self.overdraft.fetch_add(bytes, Relaxed);
            self.memory.overdrafts.fetch_add(bytes, Relaxed);
        }
    }

    /// Only a large caller does. Otherwise any number of small ones could each go past the total unseen.
    fn runs_up_overdraft(&self) -> bool {
        self.held() >= self.memory.reserve() / 4 && self.refuses_connections()
    }

    /// The overdraft is paid back first.
    #[inline]
    fn release(&self, kind: Use, bytes: usize) {
        self.used[kind as usize].fetch_sub(bytes, Relaxed);
        self.memory.count_of(kind).fetch_sub(bytes, Relaxed);
        let pay_back = |owed: usize| (kind != Use::Granted && owed > 0).then(|| owed.saturating_sub(bytes));
        let paid = self.overdraft.try_update(Relaxed, Relaxed, pay_back);
        if let Ok(owed) = paid {
            self.memory.overdrafts.fetch_sub(owed.min(bytes), Relaxed);
        }
    }

    /// How much more of the total it may take.
    fn left(&self) -> usize {
        let free = self.free();
        let of_reserve = if let Owner::Nobody = self.owner { 0 } else { free / PARTS_OF_RESERVE };
        free.saturating_sub(self.memory.reserve()).max(of_reserve.saturating_sub(self.held()))
    }

    /// Whether it has used up its part of the total.
    pub fn is_full(&self) -> bool {
        self.left() == 0
    }

    /// Says why a new request must be refused, if it must.
    pub fn admit(&self) -> Result<(), Reason> {
        if self.of(Use::Waiting) >= self.memory.per_caller {
            return Err(Reason::UnreadLimit);
        }
        if self.is_full() { Err(Reason::MemoryLimit) } else { Ok(()) }
    }

    /// Whether it is so far into the reserve that even a connection is too much. Until then it gets one, on which its
    /// requests can be told why they are refused.
    pub fn refuses_connections(&self) -> bool {
        let free = self.free();
        free < self.memory.reserve() / 4 * 3 && self.held() >= free
    }

    /// Whether streams that were admitted while they were quiet have taken it well past a limit.
    pub fn is_overdrawn(&self) -> bool {
        self.of(Use::Waiting) >= 2 * self.memory.per_caller || self.refuses_connections()
    }

    /// For a stream that holds bytes which its reader is not taking. It must end with the error, if there is one.
    pub fn check_stalled(&self) -> Result<(), StreamError> {
        if !self.is_overdrawn() {
            return Ok(());
        }
        self.report_reset();
        Err(StreamError::Reset(h2::Reason::ENHANCE_YOUR_CALM))
    }

    /// Counts and logs a stalled connection or stream that is reset because [`Self::is_overdrawn`] holds.
    pub fn report_reset(&self) {
        thread_local!(static RESETS: Throttle = Throttle::default());
        self.memory.resets.fetch_add(1, Relaxed);
        let owner = &self.owner;
        let unread = self.of(Use::Waiting) >> 20;
        RESETS
            .with(|log| log.warn(format_args!("reset a stalled stream to free memory ({owner}, {unread} MiB unread)")));
    }

    /// The memory that its large buffers share, if the `own` bytes of one of them were free. They stop at half of the
    /// limit, which leaves the rest for many streams to stall with small ones.
    fn room(&self, own: usize) -> usize {
        (self.memory.per_caller / 2 + own).saturating_sub(self.of(Use::Waiting)).min(self.left() + own)
    }

    pub fn is_short(&self) -> bool {
        self.room(0) < SHORT_BELOW
    }

    /// How many bytes may wait in one buffer, which is charged for `own` of them.
    pub fn buffer_limit(&self, own: usize) -> usize {
        self.room(own) / PARTS_OF_ROOM
    }

    /// How large a window or a receive buffer may grow, which is charged for `own` bytes.
    pub fn grant_limit(&self, own: usize) -> usize {
        let of_caller = self.room(own).saturating_sub(self.of(Use::Granted));
        let of_total = (self.left() + own).saturating_sub(self.memory.granted.load(Relaxed));
        of_caller.min(of_total) / PARTS_OF_ROOM
    }

    /// How many more bytes copies of bodies may take, as [`Use::Retry`] or [`Use::Mirror`].
    pub fn room_for_copies(&self, kind: Use) -> usize {
        let limit = self.memory.per_caller / if kind == Use::Mirror { 4 } else { 2 };
        limit.saturating_sub(self.of(kind)).min(self.left() / PARTS_OF_ROOM)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let Owner::Address(address) = self.owner else { return };
        let mut addresses = self.memory.addresses.lock();
        if addresses.get(&address).is_some_and(|known| known.strong_count() == 0) {
            addresses.remove(&address);
        }
    }
}

/// One connection's handle on its caller's account. Cloning it writes to no memory that workers share.
#[derive(Clone, derive_more::Deref)]
#[expect(clippy::redundant_allocation, reason = "clones change the count of the `Rc`, which is not atomic")]
pub struct Budget(Rc<Arc<Account>>);

impl Budget {
    pub fn new(account: Arc<Account>) -> Self {
        Self(Rc::new(account))
    }

    /// The budget for a backend connection that this caller opens, and that then stays in a pool. A pod has pools of its
    /// own, and a Gateway's clients share theirs.
    pub fn for_pooled_connection(&self) -> Self {
        if let Owner::Pod(_) = self.owner { self.clone() } else { self.memory.shared_budget() }
    }

    /// Charges for memory that is taken whether or not there is room.
    pub fn charge(&self, kind: Use, bytes: usize) -> Charge {
        let mut charge = Charge { budget: self.clone(), kind, bytes: 0 };
        charge.set(bytes);
        charge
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
        match bytes.cmp(&self.bytes) {
            Ordering::Greater => self.budget.take(self.kind, bytes - self.bytes),
            Ordering::Less => self.budget.release(self.kind, self.bytes - bytes),
            Ordering::Equal => {}
        }
        self.bytes = bytes;
    }

    pub fn move_to(&mut self, budget: &Budget) {
        if !Arc::ptr_eq(&self.budget.0, &budget.0) {
            *self = budget.charge(self.kind, self.bytes);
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
