//! Every difference between a direct and a routed transcript that is allowed.

use super::setup::Way;

/// They describe one connection or its framing, and not the message.
const HOP_BY_HOP: [&str; 3] = ["connection", "keep-alive", "transfer-encoding"];

const ADDED_BY_A_GATEWAY: [&str; 2] = ["x-forwarded-for", "x-forwarded-proto"];

/// Whether a field, which may be on either side, is left out of the comparison.
pub fn sets_aside(way: Way, name: &str) -> bool {
    let is = |other: &&str| name.eq_ignore_ascii_case(other);
    HOP_BY_HOP.iter().any(is) || way == Way::Gateway && ADDED_BY_A_GATEWAY.iter().any(is)
}

/// The line as it is compared, if it is the request line of an HTTP/1.0 client. A Gateway forwards that as HTTP/1.1.
pub fn upgraded_request_line(way: Way, line: &str) -> Option<String> {
    let start = line.strip_suffix(" HTTP/1.0").filter(|start| way == Way::Gateway && start.contains("server | "))?;
    Some(format!("{start} HTTP/1.1"))
}

/// Whether only a field's presence is compared, because its value depends on when the server ran.
pub fn varies(name: &str) -> bool {
    name.eq_ignore_ascii_case("date")
}
