//! Chooses the backend and the pod: a persistence token first, then affinity, then weights and load.

mod config;
mod table;

pub use config::*;
pub use table::*;
