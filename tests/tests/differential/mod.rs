//! A route breaks nothing: a client and a server see the same through a route that only forwards as they do directly.
//!
//! The clients and servers are the programs in `tests/peers`. They print what they see as a transcript, one fact to a
//! line, and `allowed` says which differences between two transcripts do not count.

mod allowed;
mod ingress;
mod programs;
mod random;
mod setup;
mod transcript;
