//! What both ends of HTTP/2 need around the `h2` crate: a socket that it cannot read too far ahead on, and bodies whose
//! flow control follows the other connection.

mod io;
mod recv;
mod send;
mod window;

pub use io::{Activity, PacedSocket};
pub use recv::{RecvBody, body_length};
pub use send::{Chunk, SendBody, remove_connection_fields};
pub use window::Window;

/// Streams are limited by their own windows. With this much room on the connection, a stalled one holds up no other.
pub const CONNECTION_WINDOW: u32 = 1 << 30;
/// An estimate of h2's buffers and HPACK tables.
pub const CONNECTION_BYTES: usize = 40 * 1024;
/// h2 ends a connection that has many small DATA frames waiting, since each costs far more than its bytes. Here they
/// are taken from it every few frames, and joined.
pub const DATA_FRAME_BUDGET: usize = usize::MAX / 2;
