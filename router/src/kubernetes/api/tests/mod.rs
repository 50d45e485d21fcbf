//! The client against a scripted server, for what a real API server cannot be made to do. `cargo xtask e2e` has the rest.

mod credentials;
mod proxies;
mod requests;
pub mod server;

use super::RawObject;

pub fn raw(object: serde_json::Value) -> RawObject {
    serde_json::from_str(&object.to_string()).unwrap()
}
