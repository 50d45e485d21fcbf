//! Calls to the allocator and the kernel that have no safe wrapper.

mod memory;
mod socket;

pub use memory::trim_heap;
pub use socket::{silent_for, unanswered_for};
