//! Connections to an app's servers.

pub mod http1;

pub mod pool;

pub mod balance;
