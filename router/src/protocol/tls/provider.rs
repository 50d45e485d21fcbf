//! The source of all cryptography for TLS.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub fn provider() -> &'static Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    &PROVIDER
}
