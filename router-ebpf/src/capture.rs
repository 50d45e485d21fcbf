//! The keys and values of the capture programs' maps. None of them is pinned, so these are not stored formats.
//!
//! The maps' keys are socket cookies, and positions in a stream are TCP sequence numbers.

use crate::layout::{Plain, layouts, plain_size};

pub const MAX_CAPTURED: usize = 1 << 16;
pub const MAX_HELD: usize = 1 << 10;
pub const RING_BYTES: usize = 4 << 20;

/// The application in the pod, as a sender.
pub const CLIENT: u32 = 0;
pub const SERVER: u32 = 1;

/// In [`Record::flags`]: the other side sent the bytes before these.
pub const STARTS_TURN: u32 = 1;
/// In [`Record::flags`]: the bytes follow the record. They are left out while the ring buffer is short of room.
pub const HAS_BYTES: u32 = 2;

layouts! {
    /// `CAPTURED`: what the programs have seen of one connection.
    struct Progress {
        client: Sent,
        server: Sent,
        /// [`CLIENT`] or [`SERVER`]. The router sets the first value.
        last_sender: u32,
        /// The position of the server's first byte. It is set by each packet from the client.
        server_origin: u32,
        /// Not zero once a packet's headers could not be read, so that bytes may have passed unseen.
        unreadable: u32,
    }

    /// What one side has sent.
    struct Sent {
        /// The position after the furthest byte.
        end: u32,
        /// Zero until the first byte.
        is_known: u32,
    }

    /// `HELD`: the programs drop one side's data, which its TCP sends again.
    struct Hold {
        sender: u32,
        /// Not zero once a packet has been dropped.
        has_dropped: u32,
    }

    /// An entry of `RECORDS`, for bytes that a side has sent for the first time.
    struct Record {
        cookie: u64,
        time: u64,
        position: u32,
        length: u32,
        sender: u32,
        flags: u32,
    }
}
