//! The limits that keep one caller from taking the router away from the others.

mod concurrency;
mod memory;
mod sockets;

use std::time::Duration;

pub use concurrency::{Counted, OpenRequests};
pub use memory::{Account, Budget, Charge, MIN_BUFFER, Memory, REQUEST_BYTES, USUAL_HEAD_BYTES, Use};
pub use sockets::{Descriptors, Permit, Quota, Side};

use crate::protocol::http1::HeadLimits;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// Largest request or response head; a larger request gets 431
    #[arg(long, env = "NODEWAY_MAX_HEAD_BYTES", value_name = "BYTES", default_value_t = 64 * 1024)]
    #[arg(value_parser = clap::value_parser!(u32).range(1024..=1024 * 1024))]
    pub max_head_bytes: u32,

    /// Most header fields in one head; a request with more gets 431
    #[arg(long, env = "NODEWAY_MAX_FIELDS", value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u32).range(16..=8192))]
    pub max_fields: u32,

    /// Most open connections from one pod; more get 503
    #[arg(long, env = "NODEWAY_MAX_CONNECTIONS_PER_POD", value_name = "N", default_value_t = 16_384)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections_per_pod: u32,

    /// Most open connections to one Gateway port; more get 503
    #[arg(long, env = "NODEWAY_MAX_CONNECTIONS_PER_GATEWAY", value_name = "N", default_value_t = 65_536)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections_per_gateway: u32,

    /// Most concurrent streams on one HTTP/2 connection
    #[arg(long, env = "NODEWAY_MAX_STREAMS", value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_streams: u32,

    /// Most bytes that may wait for slow readers of one pod, or one address at the Gateways; past it requests get 503
    #[arg(long, env = "NODEWAY_MAX_MEMORY_PER_CALLER", value_name = "MIB", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1024 * 1024))]
    pub max_memory_per_caller: u32,

    /// Most memory that all callers together can make the router hold, socket buffers included; past it requests get 503
    #[arg(long, env = "NODEWAY_MAX_MEMORY", value_name = "MIB", default_value_t = 640)]
    #[arg(value_parser = clap::value_parser!(u32).range(4..=1024 * 1024))]
    pub max_memory: u32,

    /// Time for a request head or a TLS handshake to arrive, from its first byte
    #[arg(long, env = "NODEWAY_HEAD_TIMEOUT", value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub head_timeout: Duration,

    /// Time after which a connection with no request, or whose client reads nothing, is closed
    #[arg(long, env = "NODEWAY_IDLE_TIMEOUT", value_name = "TIME", default_value = "1h", value_parser = duration)]
    pub idle_timeout: Duration,

    /// Time to connect to one pod before the next is tried; the last one gets twice as long
    #[arg(long, env = "NODEWAY_CONNECT_TIMEOUT", value_name = "TIME", default_value = "1500ms")]
    #[arg(value_parser = duration)]
    pub connect_timeout: Duration,
}

/// Reads a flag's duration, such as `500ms`, `30s` or `1h30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let parsed = text.parse::<jiff::SignedDuration>().ok().and_then(|signed| Duration::try_from(signed).ok());
    parsed.filter(|time| *time <= YEAR).ok_or_else(|| "write a time of up to a year, such as 500ms, 30s or 1h".into())
}

impl Limits {
    pub fn for_heads(&self) -> HeadLimits {
        HeadLimits { bytes: self.max_head_bytes as usize, fields: self.max_fields as usize }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_and_no_sign() {
        assert_eq!(duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        for bad in ["", "5", "-1s", "soon", "9000h"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
