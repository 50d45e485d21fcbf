//! Connections and requests. `server` accepts sockets, `downstream` reads requests from them, `request` forwards each
//! one, `stream` forwards a connection that is not HTTP, and `upstream` connects to backends. Each of these imports only
//! later ones. `routing::pipeline` decides where a request goes.

mod downstream;
mod export;
pub mod limits;
mod request;
mod server;
pub mod session_store;
mod state;
mod stream;
pub mod telemetry;
#[cfg(test)]
mod tests;
pub mod unrouted;
mod upstream;
mod wire;

pub use export::{flush_spans, start_exporter};
pub use server::Workers;
pub use state::{Phase, PortRequest, Proxy, ProxyListener};
