//! The admin listener: health, readiness and metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use http::StatusCode;

use super::Running;
use crate::net::{Connection, Handler, Request, Response};
use crate::telemetry::log_queue;
use crate::telemetry::metrics::METRICS;
use crate::web::pages::respond;

const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Admin(pub Arc<Running>);

impl Handler for Admin {
    async fn handle(&self, request: Request, _: &Connection) -> Response {
        let (status, text) = match request.uri().path() {
            "/healthz" => {
                if self.0.workers.respond_within(WORKER_TIMEOUT).await {
                    (StatusCode::OK, "ok\n".to_owned())
                } else {
                    (StatusCode::SERVICE_UNAVAILABLE, "a worker is blocked\n".to_owned())
                }
            }
            "/readyz" => match self.0.current.load().services.store.health() {
                _ if self.0.is_stopping.load(SeqCst) => {
                    (StatusCode::SERVICE_UNAVAILABLE, "draining\n".to_owned())
                }
                Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
                // A balancer that dropped the node for this would drop all nodes that share a log.
                Ok(()) if log_queue::is_dropping() => {
                    (StatusCode::OK, "ready, but the log is not being read\n".to_owned())
                }
                Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            },
            "/metrics" => (StatusCode::OK, self.metrics()),
            _ => (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".to_owned()),
        };
        respond(status, "text/plain; version=0.0.4; charset=utf-8", text)
    }
}

impl Admin {
    fn metrics(&self) -> String {
        let gateway = self.0.current.load();
        for (gauge, value) in [
            (&METRICS.sessions, gateway.services.store.session_count()),
            (&METRICS.connections, self.0.limiter.connections()),
            (&METRICS.store_up, usize::from(gateway.services.store.health().is_ok())),
        ] {
            gauge.with_label_values::<&str>(&[]).set(value as i64);
        }
        METRICS.certificate_expiry.reset();
        METRICS.metadata_expiry.reset();
        for expiry in gateway.config.expiries() {
            match expiry.kind {
                "metadata" => METRICS.metadata_expiry.with_label_values(&[&expiry.owner]),
                kind => METRICS.certificate_expiry.with_label_values(&[kind, &expiry.owner]),
            }
            .set(expiry.at.as_second());
        }
        METRICS.text()
    }
}
