//! The proxy's state, by how widely it is shared: the process, a listener, a worker, a connection.

mod connection;
mod listener;
mod shared;
mod worker;

pub use connection::{Accepted, DownstreamConnection, SocketCount};
pub use listener::{Kind, Phase, ProxyListener};
pub use shared::{PortRequest, Proxy, SESSION_OUTCOMES};
pub use worker::Worker;
