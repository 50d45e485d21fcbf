//! What the router says about itself: the log, the access log and the counts of traffic. None of it blocks a request.

mod access;
mod log;
mod sink;
mod traffic;

pub use access::{Access, AccessLog};
pub use log::{LogLevel, Throttle, start_log};
pub use sink::Sink;
pub use traffic::{LATENCY_BOUNDS, Labels, SeriesCache, Tally, Traffic};
