//! What the Kubernetes client needs from files, DNS and other programs.

mod endpoint;
mod identity;
mod local;

pub use endpoint::{Credentials, Endpoint};
pub use local::{LocalCredentials, infer_config};
