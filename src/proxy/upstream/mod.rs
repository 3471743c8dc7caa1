//! Connections to an app's servers.

pub mod http1;
mod idle;

pub mod ajp;

pub mod pool;

pub mod balance;

pub mod fetch;
