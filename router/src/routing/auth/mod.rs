//! What ExternalAuth asks an auth server, and what it makes of the answer. The proxy carries both.

pub mod grpc;
pub mod http;
mod messages;
mod verdict;

pub use verdict::{Asked, Grant, Verdict};
