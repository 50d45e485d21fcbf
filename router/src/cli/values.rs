//! Parsers for the values of flags that several commands have.

use std::net::SocketAddr;

/// Reads `HOST:PORT`, or `:PORT` for every address.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let whole =
        if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.replacen("localhost:", "127.0.0.1:", 1) };
    whole.parse().map_err(|_| "write an IP address and a port, such as 127.0.0.1:9901, [::]:9901 or :9901")
}
