//! HTTP/1 messages to and from bytes, for clients and backends alike. It does no I/O, and httparse does the parsing.
//!
//! No received framing is passed on: a message is decoded, and then framed anew for its next hop. So the next hop cannot
//! find its end anywhere else than the router did.

mod decode;
mod encode;
mod fields;
mod request;
mod response;
pub mod target;
#[cfg(test)]
mod tests;
mod verbatim;

pub use decode::Decoder;
pub use encode::{Encoder, RequestContext};
pub use fields::HeadLimits;
pub use response::Expected;
