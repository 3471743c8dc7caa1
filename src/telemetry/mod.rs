//! What the gateway tells its operator: the log and the metrics.

pub mod dependency;
pub mod metrics;

pub mod log_queue;

pub mod log;
