//! Runs kube's watcher for a collection, and adds what it leaves to its caller: backoff, health and missing CRDs.

mod access;
mod backoff;
mod cache;
mod events;
mod follow;
mod freshness;
mod observer;
mod pages;
mod resume;
mod splitter;

pub use backoff::Backoff;
pub use cache::Cache;
pub use events::list;
pub use follow::follow;
pub use observer::Observer;
