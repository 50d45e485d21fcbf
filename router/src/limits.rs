//! The limits that keep one caller from taking the router away from the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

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

    /// Most large responses that one pod, or one connection to a Gateway, may leave unread; more get 503
    #[arg(long, env = "NODEWAY_MAX_UNREAD_RESPONSES", value_name = "N", default_value_t = 512)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_unread_responses: u32,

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

/// The most that one HTTP/2 stream queues for sending.
pub const STREAM_SEND_BYTES: usize = 64 * 1024;

impl Limits {
    /// The most that a client's HTTP/1.1 connection buffers in each direction.
    pub fn buffer_bytes(&self) -> usize {
        (128 * 1024).max(self.max_head_bytes as usize + 8192)
    }
}

/// Reads a flag's duration, such as `500ms`, `30s` or `1h30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let parsed = text.parse::<jiff::SignedDuration>().ok().and_then(|signed| Duration::try_from(signed).ok());
    parsed.filter(|time| *time <= YEAR).ok_or_else(|| "write a time of up to a year, such as 500ms, 30s or 1h".into())
}

/// The descriptors that callers may use between them.
pub struct Descriptors {
    total: usize,
    /// By [`Side`].
    used: [AtomicUsize; 2],
}

impl Descriptors {
    /// Keeps a part of the process's limit back for listeners, namespaces, maps and the admin port.
    pub fn within(process_limit: usize) -> Arc<Self> {
        Arc::new(Self { total: process_limit - (process_limit / 8).min(2048), used: Default::default() })
    }

    pub fn used(&self) -> usize {
        self.used.iter().map(|count| count.load(Relaxed)).sum()
    }

    pub fn clients(&self) -> usize {
        self.used[Side::Client as usize].load(Relaxed)
    }
}

#[derive(Clone, Copy)]
pub enum Side {
    Client,
    Upstream,
}

/// The sockets of one pod or one Gateway port.
pub struct Quota {
    descriptors: Arc<Descriptors>,
    limit: usize,
    held: [AtomicUsize; 2],
    unread: AtomicUsize,
}

impl Quota {
    pub fn new(descriptors: Arc<Descriptors>, limit: u32) -> Arc<Self> {
        Arc::new(Self { descriptors, limit: limit as usize, held: Default::default(), unread: AtomicUsize::new(0) })
    }

    pub fn backlog(self: &Arc<Self>) -> Backlog {
        self.unread.fetch_add(1, Relaxed);
        Backlog(self.clone())
    }

    pub fn unread(&self) -> usize {
        self.unread.load(Relaxed)
    }

    /// Beside its fixed limit, a caller may hold only a multiple of what is still free, so some always stays free
    /// for a caller that holds little. Upstream sockets get more room, or accepted clients could not be served.
    pub fn take(self: &Arc<Self>, side: Side) -> Option<Permit> {
        let (limit, multiple) = match side {
            Side::Client => (self.limit, 3),
            Side::Upstream => (self.limit * 2, 12),
        };
        let held = self.held.each_ref().map(|count| count.load(Relaxed));
        let free = self.descriptors.total.saturating_sub(self.descriptors.used());
        if held[side as usize] >= limit || held[0] + held[1] >= free.saturating_mul(multiple) {
            return None;
        }
        self.held[side as usize].fetch_add(1, Relaxed);
        self.descriptors.used[side as usize].fetch_add(1, Relaxed);
        Some(Permit { quota: self.clone(), side })
    }
}

/// Counts one large response that waits for its client, until it is dropped.
pub struct Backlog(Arc<Quota>);

impl Drop for Backlog {
    fn drop(&mut self) {
        self.0.unread.fetch_sub(1, Relaxed);
    }
}

/// Counts one socket until it is dropped.
pub struct Permit {
    quota: Arc<Quota>,
    side: Side,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.quota.held[self.side as usize].fetch_sub(1, Relaxed);
        self.quota.descriptors.used[self.side as usize].fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(quota: &Arc<Quota>, side: Side) -> Vec<Permit> {
        std::iter::from_fn(|| quota.take(side)).collect()
    }

    #[test]
    fn a_caller_stops_at_its_limit_and_gets_room_back() {
        let quota = Quota::new(Descriptors::within(1000), 10);
        let mut permits = take_all(&quota, Side::Client);
        assert_eq!(permits.len(), 10);
        permits.pop();
        assert!(quota.take(Side::Client).is_some());
    }

    #[test]
    fn a_greedy_caller_leaves_descriptors_for_another() {
        let descriptors = Descriptors::within(1024);
        let [greedy, other] = [(); 2].map(|()| Quota::new(descriptors.clone(), u32::MAX));
        let clients = take_all(&greedy, Side::Client);
        let upstreams = take_all(&greedy, Side::Upstream);
        assert_eq!((clients.len(), upstreams.len()), (672, 156));
        assert_eq!(take_all(&other, Side::Client).len(), 51);
    }

    #[test]
    fn durations_need_a_unit_and_no_sign() {
        assert_eq!(duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        for bad in ["", "5", "-1s", "soon", "9000h"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
