//! Connections to an app's servers.

pub mod http1;
mod idle;

pub mod pool;

pub mod balance;
