//! Decides when a connection that bypasses its route can be moved, from the bytes that the agent captures. It runs in
//! the proxy process, and does no I/O.

mod conversation;
mod observer;
#[cfg(test)]
mod tests;

pub use observer::Observer;
