//! The access log.

use std::time::Duration;

use http::{Method, StatusCode};

use crate::proxy::Visit;

/// The query is left out, since it can hold an artifact or an app's secrets.
pub fn access(
    visit: &Visit,
    app: Option<&str>,
    (method, path): (&Method, &str),
    status: StatusCode,
    took: Duration,
) {
    crate::log::buffered(visit.now, "INFO", "request", |line| {
        line.word("request", str::from_utf8(&visit.id.hex()).unwrap_or_default());
        line.word("client", &visit.client.text());
        if let Some(app) = app {
            line.text("app", app);
        }
        if let Some(person) = visit.person() {
            line.text("account", person.account());
        }
        line.word("method", method.as_str());
        line.text("path", path);
        line.number("status", status.as_u16().into());
        line.number("ms", took.as_millis() as u64);
    });
}
