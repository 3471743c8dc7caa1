//! Connections to an app's servers.

mod control_bytes;

pub mod http1;
mod idle;

pub mod ajp;

pub mod pool;

pub mod dedicated;

pub mod balance;

pub mod fetch;
