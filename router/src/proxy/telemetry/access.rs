//! The access log: one JSON object for each request, on stdout.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

use super::Sink;

/// Holds no query, path parameter or header value but the host, since those may carry session tokens.
#[derive(Serialize)]
pub struct Access<'a> {
    pub time: String,
    pub client: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grpc_status: Option<u8>,
    /// Until the response head.
    pub duration_ms: f64,
    /// Until the last byte.
    pub total_ms: f64,
    /// Of the request's body.
    pub bytes_in: u64,
    /// Of the response's body.
    pub bytes_out: u64,
    pub route: &'a str,
    pub rule: &'a str,
    pub backend: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cut: Option<&'a str>,
}

pub struct AccessLog(pub Sink);

impl AccessLog {
    pub fn start() -> Self {
        Self(Sink::start("access-log", io::stdout()))
    }

    pub fn record(&self, access: &Access<'_>) {
        if let Ok(mut line) = serde_json::to_vec(access) {
            line.push(b'\n');
            // A full queue drops the line and counts it, which is no error.
            let _ = self.0.writer.clone().write_all(&line);
        }
    }
}
