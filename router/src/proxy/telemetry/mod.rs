//! The router's log, access log and traffic counts. None of it blocks a request.

mod access;
mod log;
mod panics;
mod sink;
mod traffic;

pub use access::{Access, AccessLog};
pub use log::{LogLevel, Throttle, start_log};
pub use panics::Panics;
pub use sink::Sink;
pub use traffic::{CutBy, LATENCY_BOUNDS, Labels, MirrorDrop, RetryOutcome, Series, SeriesCache, Tally, Traffic};
