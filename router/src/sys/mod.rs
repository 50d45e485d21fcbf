//! Calls to the allocator and the kernel that have no safe wrapper.

mod memory;
mod socket;

pub use memory::trim_heap;
pub use socket::{delivery, silent_for, skip_time_wait, unanswered_for};
