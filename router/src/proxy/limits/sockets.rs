//! Counts sockets, for each caller and for the process.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The descriptors that callers may use between them.
pub struct Descriptors {
    total: usize,
    /// By [`Side`].
    used: [AtomicUsize; 2],
}

impl Descriptors {
    /// Keeps a part of the process's limit back for listeners, namespaces, maps and the admin port.
    pub fn within(process_limit: usize) -> Arc<Self> {
        Arc::new(Self { total: process_limit - (process_limit / 8).min(2048), used: Default::default() })
    }

    pub fn used(&self) -> usize {
        self.used.iter().map(|count| count.load(Relaxed)).sum()
    }

    fn free(&self) -> usize {
        self.total.saturating_sub(self.used())
    }

    pub fn downstream(&self) -> usize {
        self.used[Side::Downstream as usize].load(Relaxed)
    }
}

#[derive(Clone, Copy)]
pub enum Side {
    Downstream,
    Upstream,
}

/// The sockets of one pod or one Gateway port.
pub struct Quota {
    descriptors: Arc<Descriptors>,
    limit: usize,
    held: [AtomicUsize; 2],
}

impl Quota {
    pub fn new(descriptors: Arc<Descriptors>, limit: u32) -> Arc<Self> {
        Arc::new(Self { descriptors, limit: limit as usize, held: Default::default() })
    }

    /// Whether the caller is far enough from its limits to spend a backend socket on a mirror.
    pub fn has_spare_sockets(&self) -> bool {
        let held = self.held.each_ref().map(|count| count.load(Relaxed));
        let free = self.descriptors.free();
        held[Side::Upstream as usize] < self.limit && held[0] + held[1] < free
    }

    /// Refuses a socket at the caller's limit. The last descriptors are a reserve, of which a caller gets one only while
    /// it holds fewer than 3 times those that are free. Backend connections may take half of the reserve, or clients
    /// that were accepted could not be served.
    pub fn take(self: &Arc<Self>, side: Side) -> Option<Permit> {
        let reserve = (self.descriptors.total / 4).min(1024);
        let (limit, reserve) = match side {
            Side::Downstream => (self.limit, reserve),
            Side::Upstream => (self.limit * 2, reserve / 2),
        };
        let held = self.held.each_ref().map(|count| count.load(Relaxed));
        let free = self.descriptors.free();
        if held[side as usize] >= limit || free <= reserve && held[0] + held[1] >= 3 * free {
            return None;
        }
        self.held[side as usize].fetch_add(1, Relaxed);
        self.descriptors.used[side as usize].fetch_add(1, Relaxed);
        Some(Permit { quota: self.clone(), side })
    }
}

/// Counts one socket until it is dropped.
pub struct Permit {
    quota: Arc<Quota>,
    side: Side,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.quota.held[self.side as usize].fetch_sub(1, Relaxed);
        self.quota.descriptors.used[self.side as usize].fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(quota: &Arc<Quota>, side: Side) -> Vec<Permit> {
        std::iter::from_fn(|| quota.take(side)).collect()
    }

    #[test]
    fn a_caller_stops_at_its_limit_and_gets_room_back() {
        let quota = Quota::new(Descriptors::within(1000), 10);
        let mut permits = take_all(&quota, Side::Downstream);
        assert_eq!(permits.len(), 10);
        permits.pop();
        assert!(quota.take(Side::Downstream).is_some());
    }

    #[test]
    fn a_greedy_caller_leaves_descriptors_for_another() {
        let descriptors = Descriptors::within(1024);
        let [greedy, other] = [(); 2].map(|()| Quota::new(descriptors.clone(), u32::MAX));
        let clients = take_all(&greedy, Side::Downstream);
        let upstreams = take_all(&greedy, Side::Upstream);
        assert_eq!((clients.len(), upstreams.len()), (672, 112));
        assert_eq!(take_all(&other, Side::Downstream).len(), 84);
    }

    #[test]
    fn a_lone_caller_may_take_nearly_all_descriptors() {
        let quota = Quota::new(Descriptors::within(20_000), 16_384);
        let websockets: Vec<_> =
            std::iter::from_fn(|| quota.take(Side::Downstream).zip(quota.take(Side::Upstream))).collect();
        assert_eq!(websockets.len(), 8464);
    }
}
