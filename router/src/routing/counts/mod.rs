//! Counts the distinct sessions that a pod has had lately, in bounded memory and in a form that merges across routers.

mod id;
mod pod;
mod sample;
mod sketch;
#[cfg(test)]
mod tests;

pub use id::SessionId;
pub use pod::{Lifetime, PodSessions, SWEEP_INTERVAL, Visit};
pub use sample::Sample;
