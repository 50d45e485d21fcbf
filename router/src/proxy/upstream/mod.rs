//! Connections to backends, made in the caller's network namespace and pooled for each caller on each worker.

mod connect;
mod dial;
mod http1;
mod http2;
mod pool;
mod request;
mod tls;
mod unary;
mod vanished;

pub use connect::{Connector, Failover, NotConnected};
pub use dial::{ConnectError, Dialer, PoolKey};
pub use http1::Reuse;
pub use pool::{Checkout, Pool};
pub use request::UpstreamRequest;
pub use unary::Answer;
pub use vanished::UploadWatch;
