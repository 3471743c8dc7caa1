//! TLS, for listeners and for outbound connections.

pub mod pinning;

pub mod config;

pub mod legacy;
