//! HTTP/2 to backends. A connection has a task, and is shared by the requests of one pool.

mod acceptance;
mod connection;
mod connections;
mod request;

pub use connections::Connections;
pub use request::Request;
