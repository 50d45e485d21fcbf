//! From a request to a rule and a pod, without I/O.
//!
//! `request` reads a request, `matching` tests it against one match, `table` finds its `rule`, and `filter` edits it.
//! `snapshot` is the compiled configuration. `balance` and `session` choose the pod, and `counts` counts its sessions.
//! `auth` speaks to auth servers.
//! `pipeline` runs all of these in order, for the proxy and for `explain`.

pub(crate) mod auth;
pub mod balance;
pub mod counts;
pub(crate) mod error;
mod filter;
mod id;
mod kind;
mod matching;
mod named;
pub(crate) mod pipeline;
mod request;
mod rule;
pub mod session;
pub mod snapshot;
mod table;
#[cfg(test)]
mod tests;

pub use filter::*;
pub use id::{EndpointSetId, RouteId};
pub use kind::{EXPERIMENTAL_GROUP, GATEWAY_GROUP, Kind, NODEWAY_GROUP, ObjectKey};
pub use matching::*;
pub(crate) use named::named_enum;
use request::path;
pub use request::path::{NEVER_DECODED, other_readings, resolve_dot_segments};
pub use request::{Announced, RequestView, Source, baggage, cookie, hostname, is_preflight, query};
pub use rule::*;
pub use table::{HostTables, RouteEntry, Table};
