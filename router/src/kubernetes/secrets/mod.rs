//! Gives the compiler the TLS Secrets and the ConfigMaps that are in use, and no others.
//!
//! The controller, and a router that works alone, read the [`originals`]. The controller publishes [`copies`] in
//! Nodeway's namespace, and a read-only router reads those. The [`gate`] merges either into the other changes.

mod copies;
mod gate;
mod originals;
pub mod record;
#[cfg(test)]
pub mod tests;

pub use copies::list_copies;
pub use gate::Gate;
pub use originals::tls_secrets;

use super::{Context, SecretSource};

/// Keeps `cx.secrets` current, and never returns.
pub async fn follow(cx: &Context) {
    match cx.options.secrets {
        SecretSource::Originals => originals::follow(cx).await,
        SecretSource::Copies => copies::follow(cx).await,
    }
}
