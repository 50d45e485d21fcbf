//! Sockets, and HTTP messages on them, downstream and upstream alike.

mod flow;
pub mod http1;
pub mod http2;
mod kernel_buffers;
mod pipe;
mod pump;
mod read_buffer;
mod socket;
mod sweep;
#[cfg(test)]
mod tests;
mod transport;
mod write_buffer;

pub use flow::Flow;
pub use pipe::Pipe;
pub use pump::{BodySink, Piece, Pump, PumpError};
pub use read_buffer::poll_append;
pub use socket::Wire;
pub use sweep::sweep_sockets;
pub use transport::{TLS_BYTES, Transport};
pub use write_buffer::flush_write_buffers;
