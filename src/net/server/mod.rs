//! Accepts connections, and serves HTTP on them.

mod stall;

mod watchdog;

pub mod listener;
