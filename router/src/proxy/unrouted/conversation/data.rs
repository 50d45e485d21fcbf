//! What the followers of both protocols take, and how they fail.

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

/// The next part of one side's stream.
#[derive(Clone)]
pub enum Data {
    Bytes(Bytes),
    /// So many bytes passed that were not captured, or not in order.
    Missed(u32),
}

/// The data does not continue the protocol, so the place in the stream is no longer known.
pub struct Lost;
