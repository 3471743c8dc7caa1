//! The log, on standard error.

use std::time::Duration;

use http::{Method, StatusCode};

use crate::proxy::Visit;

pub fn init_logging() {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
}

/// The query is left out, since it can hold an artifact or an app's secrets.
pub fn access(visit: &Visit, method: &Method, path: &str, status: StatusCode, took: Duration) {
    tracing::info!(
        request = %visit.id,
        client = %visit.client.address,
        account = visit.person().map(|person| person.account()),
        %method,
        path,
        status = status.as_u16(),
        ms = took.as_millis(),
        "request"
    );
}
