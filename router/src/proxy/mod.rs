//! The proxy. `server` accepts sockets, `downstream` reads requests from them, `request` forwards each one, and
//! `pipeline` decides where to. Each of these modules imports only later ones, and `state` and `error`.

mod downstream;
mod error;
pub mod pipeline;
mod request;
mod server;
mod state;
#[cfg(test)]
mod tests;

pub use error::{Failure, Reason};
pub use server::Workers;
pub use state::{PortRequest, Proxy, ProxyListener};
