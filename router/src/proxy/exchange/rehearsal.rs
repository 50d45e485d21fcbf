//! What an exchange does to a request's head around its filters, for `explain`, which has no connection.

use std::net::IpAddr;

use http::request;

use super::head::{self, Traits};
use crate::proxy::failure::Failure;

/// An admitted HTTP/1.1 request on its way to an HTTP/1.1 backend.
pub struct Rehearsal(Traits);

impl Rehearsal {
    pub fn admit(head: &mut request::Parts) -> Result<Self, Failure> {
        head::admit(head, None).map(Self)
    }

    /// `outsider` is the caller's address, if it came through a Gateway.
    pub fn leave_client_hop(&self, head: &mut request::Parts, outsider: Option<IpAddr>, tls: bool) {
        head::strip_client_hop(head, self.0);
        if let Some(source) = outsider {
            head::add_forwarded(&mut head.headers, head::forwarded_for(source), tls);
        }
    }

    pub fn enter_backend_hop(&self, head: &mut request::Parts) {
        head::join_cookies(&mut head.headers);
    }
}
