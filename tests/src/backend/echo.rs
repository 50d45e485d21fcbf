//! A backend's account of one request.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use crate::wire::Fields;

/// How much of a request's body an echo repeats.
const BODY_KEPT: u64 = 4096;

/// What arrived, and where.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Echo {
    pub service: String,
    /// The backend's first address.
    pub pod: String,
    pub port: u16,
    /// The address that the connection came from.
    pub client: String,
    /// Which of this backend's connections it came on, from 0.
    pub connection: u64,
    /// `HTTP/1.0`, `HTTP/1.1` or `HTTP/2`.
    pub version: String,
    pub method: String,
    pub target: String,
    /// The `:authority` of HTTP/2, or else the Host header.
    pub host: String,
    pub headers: Fields,
    /// The start of the body.
    pub body: String,
    pub body_bytes: u64,
    pub trailers: Fields,
}

impl Echo {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }
}

/// Takes in the request's body.
impl Write for Echo {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = BODY_KEPT.saturating_sub(self.body_bytes) as usize;
        self.body.push_str(&String::from_utf8_lossy(&data[..data.len().min(room)]));
        self.body_bytes += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
