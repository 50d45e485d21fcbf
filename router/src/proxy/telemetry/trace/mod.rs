//! OpenTelemetry spans: their settings, how a request becomes them, and where they wait. `proxy::export` sends them.

mod attributes;
mod environment;
mod queue;
mod span;
mod variables;

pub use attributes::Attributes;
pub use environment::{CollectorUrl, Environment, Transport};
pub use queue::{Queue, Tracer};
pub use span::{Ending, RequestSpan};
