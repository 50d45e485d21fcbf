//! The proxy's side of the source-IP affinity map, which it shares with the connect hook and with other routers.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nodeway_ebpf::layout::{self, Affinity, AffinityKey};

use super::bpf_map::BpfMap;
use super::clock;
use super::error::Error;
use super::pins::Pins;
use crate::routing::session::AffinityTable;
use crate::routing::snapshot::{PodId, ServiceId};

pub struct AffinityMap {
    entries: BpfMap<AffinityKey, Affinity>,
    tally_map: BpfMap<u32, layout::Tally>,
    /// The value of `tally_map`, in memory that all routers on the node share.
    tally: MmapRaw,
    /// The highest eviction count reported. It keeps the count monotonic when it is read during an insertion.
    max_evictions: AtomicU64,
}

impl AffinityMap {
    pub fn open(pins: &Pins) -> Result<Self, Error> {
        Self::new(pins.open_map("AFFINITY")?, pins.open_map("TALLY")?)
            .map_err(Error::at("map", &pins.map_path("TALLY")))
    }

    pub fn new(entries: BpfMap<AffinityKey, Affinity>, tally_map: BpfMap<u32, layout::Tally>) -> io::Result<Self> {
        let tally = MmapOptions::new().len(size_of::<layout::Tally>()).map_raw(&tally_map.as_fd())?;
        Ok(Self { entries, tally_map, tally, max_evictions: AtomicU64::new(0) })
    }

    /// The entries that routers have inserted, and those that they have removed.
    fn tally(&self) -> &[AtomicU64; 2] {
        // SAFETY: the mapping is page-aligned, holds a `Tally` of two words, and lasts as long as `self`.
        unsafe { &*self.tally.as_ptr().cast() }
    }

    /// The descriptors of the maps that [`Self::new`] takes.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.entries.as_fd(), self.tally_map.as_fd()]
    }

    /// Removes expired entries, so that the map fills only with active clients.
    pub fn sweep(&self) -> io::Result<()> {
        // Entries stay this long after expiry, because the hook or a longer timeout might still refresh them.
        const MARGIN: u64 = clock::nanoseconds(Duration::from_secs(60));
        let now = clock::now();
        let [_, removed] = self.tally();
        let is_stale = |entry: &Affinity| entry.expires.saturating_add(MARGIN) < now;
        self.entries.for_each(|key, entry| {
            if is_stale(entry) && self.entries.get(key).as_ref().is_some_and(is_stale) {
                // Count the removal first, so that a concurrent reader does not take it for an eviction.
                removed.fetch_add(1, Ordering::SeqCst);
                if !self.entries.remove(key) {
                    removed.fetch_sub(1, Ordering::SeqCst);
                }
            }
        })
    }

    /// The number of entries present, and the number that the kernel has evicted.
    pub fn entries_and_evictions(&self, inserted_by_hook: u64) -> io::Result<(usize, u64)> {
        let [inserted, removed] = self.tally();
        let inserted = inserted_by_hook.saturating_add(inserted.load(Ordering::SeqCst));
        let present = self.entries.count()?;
        let evicted = inserted.saturating_sub(removed.load(Ordering::SeqCst).saturating_add(present as u64));
        Ok((present, self.max_evictions.fetch_max(evicted, Ordering::Relaxed).max(evicted)))
    }
}

impl AffinityTable for AffinityMap {
    fn get(&self, client: IpAddr, service: ServiceId, timeout: Duration) -> Option<PodId> {
        const REFRESH_AFTER: u64 = clock::nanoseconds(Duration::from_millis(100));
        let key = AffinityKey { service: service.0, client: client.into() };
        let entry = self.entries.get(&key)?;
        let now = clock::now();
        let timeout = clock::nanoseconds(timeout);
        let idle = now.saturating_sub(entry.used);
        if idle >= timeout {
            return None;
        }
        // Refresh at intervals, or a busy client would cost a second system call on every request.
        if idle >= REFRESH_AFTER.min(timeout / 16) {
            let _ = self.entries.put(&key, Affinity { used: now, expires: now + timeout, ..entry });
        }
        Some(PodId(entry.pod))
    }

    fn put(&self, client: IpAddr, service: ServiceId, pod: PodId, timeout: Duration) {
        let key = AffinityKey { service: service.0, client: client.into() };
        let now = clock::now();
        let entry = Affinity { pod: pod.0, used: now, expires: now + clock::nanoseconds(timeout) };
        if self.entries.put_new(&key, entry).is_ok() {
            let [inserted, _] = self.tally();
            inserted.fetch_add(1, Ordering::SeqCst);
        } else {
            // A failure is harmless: rendezvous hashing picks the same pod next time.
            let _ = self.entries.put(&key, entry);
        }
    }
}
