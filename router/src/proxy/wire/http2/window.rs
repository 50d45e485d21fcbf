//! Chooses the window that the streams of one connection get from the router.
//!
//! h2 has one size for all of them, which SETTINGS change. A window costs nothing until a peer fills it, so quiet streams
//! have no say. It grows while some stream passes a large body on, and shrinks when some stream holds more than its
//! caller can afford.

use std::cell::{Cell, OnceCell, RefCell};
use std::task::{Context, Waker};

use crate::proxy::limits::{Budget, Charge, Use};

const SMALL: usize = 8 * 1024;
/// HTTP/2's default, which a client may use before it has seen any SETTINGS.
const USUAL: usize = 65_535;
const LARGE: usize = 16 * 1024 * 1024;
/// The factor of one step up or down.
const STEP: usize = 4;
/// A stream that has passed on this much may need a larger window.
pub const BULK_BYTES: u64 = 16 * 1024;

pub struct Window {
    /// The size at the start, to which it returns.
    base: usize,
    size: Cell<usize>,
    /// The size in the latest SETTINGS.
    announced: Cell<usize>,
    /// What large bodies have passed on since the size last grew, and since the last tick.
    passed_since_growth: Cell<usize>,
    passed_since_tick: Cell<usize>,
    /// The streams that would hold too much if it grew.
    full_streams: Cell<usize>,
    /// It does not grow again before the next tick, so that SETTINGS stay rare.
    has_shrunk: Cell<bool>,
    /// For the size beyond the base, to the caller that it last grew for.
    grant: RefCell<Option<Charge>>,
    task: OnceCell<Waker>,
}

impl Default for Window {
    fn default() -> Self {
        Self::of_size(USUAL)
    }
}

impl Window {
    /// For a new connection to a backend, which [`Self::suits`] the caller.
    pub fn for_caller(budget: &Budget) -> Self {
        Self::of_size(if budget.is_short() { SMALL } else { USUAL })
    }

    fn of_size(base: usize) -> Self {
        Self {
            base,
            size: Cell::new(base),
            announced: Cell::new(base),
            passed_since_growth: Cell::new(0),
            passed_since_tick: Cell::new(0),
            full_streams: Cell::new(0),
            has_shrunk: Cell::new(false),
            grant: RefCell::default(),
            task: OnceCell::new(),
        }
    }

    pub fn announced(&self) -> u32 {
        self.announced.get() as u32
    }

    /// Callers that are short of memory get connections of their own, so that they keep nobody else's window small.
    pub fn suits(&self, budget: &Budget) -> bool {
        let is_held_back = self.full_streams.get() > 0 || self.size.get() < USUAL;
        is_held_back == budget.is_short()
    }

    /// To be called after each poll of the connection. `send_settings` fails while earlier ones are unacknowledged.
    pub fn announce(&self, cx: &mut Context<'_>, send_settings: impl FnOnce(u32) -> bool) {
        self.task.get_or_init(|| cx.waker().clone());
        if self.size == self.announced {
            return;
        }
        let is_sent = send_settings(self.size.get() as u32);
        if is_sent {
            self.announced.set(self.size.get());
            // They are written by the next poll.
            cx.waker().wake_by_ref();
        }
    }

    /// To be called every few seconds. A window that is not in use goes back towards its base.
    pub fn tick(&self) {
        let size = self.size.get();
        let passed = self.passed_since_tick.take();
        self.has_shrunk.set(false);
        if size > self.base && passed < size {
            self.resize(if passed == 0 { self.base } else { self.base.max(size / STEP) });
        } else if size < self.base && self.full_streams.get() == 0 {
            self.resize(self.base);
        }
    }

    /// Notes bytes of a large body that its reader has taken.
    pub(super) fn note_passed(&self, bytes: usize, budget: &Budget) {
        let size = self.size.get();
        self.passed_since_tick.update(|passed| passed + bytes);
        self.passed_since_growth.update(|passed| passed + bytes);
        if self.passed_since_growth.get() < size / 2 || self.full_streams.get() > 0 || self.has_shrunk.get() {
            return;
        }
        self.passed_since_growth.set(0);
        let granted = self.grant.borrow().as_ref().map_or(0, Charge::bytes);
        let larger = budget.grant_limit(granted).min(size * STEP).min(LARGE);
        if larger >= size + size / 2 {
            self.grant.replace(Some(budget.charge(Use::Granted, 0)));
            self.resize(larger);
        }
    }

    /// Notes what a stream holds that may receive more. Returns whether it is full, which the next call must be told.
    pub(super) fn note_held(&self, held: &Charge, was_full: bool) -> bool {
        let limit = || held.budget().buffer_limit(held.bytes()).max(SMALL);
        let is_full = held.bytes() > 0 && held.bytes() * 2 > limit();
        self.full_streams.update(|count| count + usize::from(is_full) - usize::from(was_full));
        if is_full && limit() < self.size.get() {
            self.has_shrunk.set(true);
            self.resize(1 << limit().ilog2());
        }
        is_full
    }

    /// Notes that a full stream will receive no more.
    pub(super) fn note_ended(&self) {
        self.full_streams.update(|count| count - 1);
    }

    fn resize(&self, size: usize) {
        self.size.set(size);
        if let Some(grant) = &mut *self.grant.borrow_mut() {
            grant.set(size.saturating_sub(self.base));
        }
        if let Some(task) = self.task.get() {
            task.wake_by_ref();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::limits::Memory;

    const MIB: usize = 1 << 20;

    fn caller() -> Budget {
        Budget::new(Memory::new(640 * MIB, 64 * MIB).pod_account(String::new()))
    }

    fn pass(window: &Window, mebibytes: usize, budget: &Budget) {
        for _ in 0..mebibytes * 64 {
            window.note_passed(16 * 1024, budget);
        }
    }

    #[test]
    fn it_grows_for_a_large_body_and_gives_its_grant_back_afterwards() {
        let window = Window::default();
        let budget = caller();
        pass(&window, 4, &budget);
        assert!(window.size.get() > 7 * MIB && budget.grant_limit(0) < 7 * MIB);
        window.tick();
        window.tick();
        assert_eq!((window.size.get(), budget.grant_limit(0)), (USUAL, 8 * MIB));
    }

    #[test]
    fn a_full_stream_keeps_it_small_and_other_callers_away_until_it_is_read() {
        let window = Window::default();
        let short = caller();
        let other = caller();
        let _unread = short.charge(Use::Waiting, 40 * MIB);
        assert!(window.suits(&other) && !window.suits(&short) && Window::for_caller(&short).suits(&short));
        let mut held = short.charge(Use::Waiting, USUAL);
        assert!(window.note_held(&held, false));
        window.tick();
        pass(&window, 4, &other);
        assert_eq!((window.size.get(), window.suits(&other), window.suits(&short)), (SMALL, false, true));
        held.set(0);
        assert!(!window.note_held(&held, true));
        window.tick();
        assert_eq!((window.size.get(), window.suits(&other)), (USUAL, true));
    }
}
