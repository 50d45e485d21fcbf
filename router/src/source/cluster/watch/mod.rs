//! Keeps an observer up to date with one collection.

mod access;
mod backoff;
mod events;
mod follow;
mod observer;

pub use backoff::Backoff;
pub use follow::{follow, list};
pub use observer::Observer;
