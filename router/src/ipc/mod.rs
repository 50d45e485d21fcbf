//! How the proxy process asks the agent for what it may not do itself.
//!
//! The proxy makes each request, and the agent replies. Both are the same program, so the encoding has no version.

mod channel;
mod client;
mod datapath;
mod pod;
pub mod protocol;
mod spare_sockets;
#[cfg(test)]
mod tests;

pub use channel::Channel;
pub use client::Agent;
pub use datapath::RemoteDatapath;
pub use pod::CallingPod;
