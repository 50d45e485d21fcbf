//! Request headers that tell a backend how to answer.
//!
//! Besides these, a backend answers `Expect: 100-continue` with a 100, and `Upgrade` with a 101, after which it
//! sends back every byte until the client stops sending.

use std::time::Duration;

use super::Echo;
use crate::wire::Fields;

/// Answer with this status in place of 200.
pub const STATUS: &str = "x-status";
/// Wait so many milliseconds before answering.
pub const DELAY_MS: &str = "x-delay-ms";
/// Add this field, given as `Name: value`, to the response's head. May be repeated.
pub const RESPOND: &str = "x-respond";
/// Add this field, given as `Name: value`, to the response's trailers. May be repeated.
pub const TRAILER: &str = "x-trailer";
/// Send a body of so many bytes in place of the echo.
pub const BODY_BYTES: &str = "x-body-bytes";
/// Send no Content-Length.
pub const CHUNKED: &str = "x-chunked";
/// Read the request, and close the connection (or reset the HTTP/2 stream) without a word.
pub const HANG_UP: &str = "x-hang-up";
/// Answer at once, and send back each piece of the request's body as it comes.
pub const REFLECT: &str = "x-reflect";

/// Response headers that say who answered, whatever the body.
pub(crate) const SERVICE: &str = "x-echo-service";
pub(crate) const POD: &str = "x-echo-pod";

pub(super) struct Plan {
    pub status: u16,
    pub delay: Duration,
    pub headers: Fields,
    pub trailers: Fields,
    pub body_bytes: Option<u64>,
    pub chunked: bool,
    pub hang_up: bool,
    pub reflect: bool,
}

impl Plan {
    pub fn new(request: &Echo, imposed: &Fields) -> Plan {
        let all = |name| [imposed.all(name), request.headers.all(name)].concat();
        let has = |name| !all(name).is_empty();
        let number = |name| all(name).first().map(|text| text.parse::<u64>().expect("a control that takes a number"));
        let mut headers = Fields(vec![(SERVICE.into(), request.service.clone()), (POD.into(), request.pod.clone())]);
        all(RESPOND).iter().for_each(|line| headers.push(line));
        let mut trailers = Fields::default();
        all(TRAILER).iter().for_each(|line| trailers.push(line));
        Plan {
            status: number(STATUS).map_or(200, |status| status.try_into().expect("a status code")),
            delay: Duration::from_millis(number(DELAY_MS).unwrap_or(0)),
            headers,
            trailers,
            body_bytes: number(BODY_BYTES),
            chunked: has(CHUNKED) || has(TRAILER) || has(REFLECT),
            hang_up: has(HANG_UP),
            reflect: has(REFLECT),
        }
    }

    pub fn has_body(&self, request: &Echo) -> bool {
        request.method != "HEAD" && !matches!(self.status, 204 | 304)
    }
}
