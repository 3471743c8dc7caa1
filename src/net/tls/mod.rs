//! TLS, for listeners and for outbound connections.

pub mod pinning;

pub mod config;

pub mod accept;
pub mod legacy;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
