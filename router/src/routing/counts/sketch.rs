//! Counts distinct ids that each expire at a time of their own, by distinct sampling over a sliding window.
//!
//! The ids are divided by their [level](SessionId::level), so each level gets half as many as the one below. A level
//! that is full drops the ids that expire first, and is incomplete until they would have expired. The count comes from
//! the levels above the highest incomplete one. So it is exact while nothing is dropped, and is exact again after a
//! peak has passed. Memory grows with the logarithm of the count.

use std::cmp::Reverse;

use super::id::SessionId;
use super::sample::{Sample, scale};

/// The most ids in one level.
const FULL: usize = 7168;
/// An estimate rests on at least about this many ids, which gives a standard error of 1.4% at most.
const KEPT: usize = FULL / 4 * 3;

/// Times are Unix seconds. An id counts while the time is below its own.
#[derive(Debug, Default)]
pub(super) struct Sketch {
    levels: Vec<Level>,
}

#[derive(Debug, Default)]
struct Level {
    /// Each id with its time, in the order of the ids. A hash table would take over twice the memory.
    until: Vec<(SessionId, u32)>,
    /// No id expires before this.
    first_expiry: u32,
    incomplete_until: u32,
}

impl Sketch {
    /// Makes `id` count until `until` at least. Returns whether it was missing.
    pub fn insert(&mut self, id: SessionId, until: u32) -> bool {
        if self.levels.len() <= id.level() {
            self.levels.resize_with(id.level() + 1, Level::default);
        }
        self.levels[id.level()].insert(id, until)
    }

    pub fn remove(&mut self, id: SessionId) {
        if let Some(level) = self.levels.get_mut(id.level())
            && let Ok(index) = level.find(id)
        {
            level.until.remove(index);
        }
    }

    /// Frees what has expired, and returns the count.
    pub fn sweep(&mut self, now: u32) -> u64 {
        for level in &mut self.levels {
            level.sweep(now);
        }
        let lowest = self.lowest_usable_level(now);
        scale(self.levels[lowest..].iter().map(|level| level.until.len()).sum(), lowest)
    }

    pub fn sample(&self, now: u32) -> Sample {
        let lowest = self.lowest_usable_level(now);
        Sample { level: lowest, ids: self.levels[lowest..].iter().flat_map(|level| level.ids(now)).collect() }
    }

    /// This is never an estimate, because a full level keeps the ids that expire last.
    pub fn is_empty(&self, now: u32) -> bool {
        self.levels.iter().all(|level| level.incomplete_until <= now && level.ids(now).next().is_none())
    }

    #[cfg(test)]
    pub fn capacity(&self) -> usize {
        self.levels.iter().map(|level| level.until.capacity()).sum()
    }

    fn lowest_usable_level(&self, now: u32) -> usize {
        self.levels.iter().rposition(|level| level.incomplete_until > now).map_or(0, |highest| highest + 1)
    }
}

impl Level {
    /// The index of `id`, or else the one at which it belongs.
    fn find(&self, id: SessionId) -> Result<usize, usize> {
        self.until.binary_search_by_key(&id, |(id, _)| *id)
    }

    fn insert(&mut self, id: SessionId, until: u32) -> bool {
        match self.find(id) {
            Ok(index) => {
                let (_, known) = &mut self.until[index];
                *known = until.max(*known);
                false
            }
            Err(index) => {
                if self.until.len() == self.until.capacity() {
                    self.until.reserve_exact(self.until.len() / 8 + 1);
                }
                self.until.insert(index, (id, until));
                self.first_expiry = self.first_expiry.min(until);
                if self.until.len() > FULL {
                    self.drop_earliest();
                }
                true
            }
        }
    }

    fn drop_earliest(&mut self) {
        let (_, (_, latest_dropped), _) = self.until.select_nth_unstable_by_key(KEPT, |&(_, until)| Reverse(until));
        self.incomplete_until = self.incomplete_until.max(*latest_dropped);
        self.until.truncate(KEPT);
        self.until.sort_unstable();
    }

    fn sweep(&mut self, now: u32) {
        if self.first_expiry > now {
            return;
        }
        self.until.retain(|(_, until)| *until > now);
        self.first_expiry = self.until.iter().map(|(_, until)| *until).min().unwrap_or(u32::MAX);
        // The spare half keeps a list from shrinking and growing in turn.
        self.until.shrink_to(self.until.len() / 2 * 3);
    }

    fn ids(&self, now: u32) -> impl Iterator<Item = SessionId> {
        self.until.iter().filter(move |(_, until)| *until > now).map(|(id, _)| *id)
    }
}
