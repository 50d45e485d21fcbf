//! What the agent and the proxy process tell each other about connections that bypass the router.
//!
//! A connection is named by its socket's cookie. Positions are TCP sequence numbers, and times are those of `clock`.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// What has happened since the proxy last asked.
#[derive(Default, Serialize, Deserialize)]
pub struct Observed {
    pub segments: Vec<Segment>,
    pub closings: Vec<Closing>,
    /// Every segment that was captured before this time has been passed on.
    pub complete_until: u64,
}

/// Bytes that one side sent for the first time.
#[derive(Serialize, Deserialize)]
pub struct Segment {
    pub cookie: u64,
    pub time: u64,
    pub from_client: bool,
    /// Whether the other side sent the bytes before these.
    pub starts_turn: bool,
    pub position: u32,
    pub length: u32,
    /// Empty if they were not copied.
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// The agent follows an order only for a connection that it found itself, and whose Service allows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub cookie: u64,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Close it before this time, if both streams still end at these positions and the application has read it all.
    Close { client_end: u32, server_end: u32, before: u64 },
    /// Put a GOAWAY frame at this position of the server's stream, if that still ends there.
    GoAway { server_end: u32 },
    /// Stop capturing it for a while.
    Pause,
    /// Stop capturing it for good.
    Leave,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Closing {
    pub cookie: u64,
    /// As `pod namespace/name`.
    pub pod: String,
    /// The Service port that the connection was opened to.
    pub port: SocketAddr,
    pub manner: Manner,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Manner {
    BetweenExchanges,
    GoAway,
    /// With `always`, after the grace period.
    Forced,
}
