//! Chooses the window that a client's streams get for uploads.
//!
//! h2 has one size for all streams of a connection, and stalled streams keep what they were sent. So the window starts
//! small, which lets hundreds of uploads stall within the caller's memory, and grows only for a few fast ones.

use crate::proxy::limits::{Budget, Pressure, Use};

const SMALL: u32 = 4 * 1024;
const USUAL: u32 = 65_535;
const LARGE: u32 = 1024 * 1024;
/// An upload that has passed on this much may need a larger window.
pub const BULK_BYTES: u64 = 256 * 1024;
/// With more uploads than this, the usual windows are enough between them.
const MAX_BULK_UPLOADS: usize = 4;

pub fn initial(budget: &Budget) -> u32 {
    if budget.has_room_for(Use::Connection) { USUAL } else { SMALL }
}

/// `has_bulk` says that a recent upload has passed [`BULK_BYTES`].
pub fn next(current: u32, budget: &Budget, uploads: usize, has_bulk: bool) -> u32 {
    let wants_large = has_bulk && (current == LARGE || uploads <= MAX_BULK_UPLOADS);
    match initial(budget) {
        USUAL if wants_large && budget.pressure(Use::Buffer) <= Pressure::Low => LARGE,
        window => window,
    }
}
