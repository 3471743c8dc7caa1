//! The admin listener: health, readiness and metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use http::StatusCode;

use super::Running;
use crate::net::{Connection, Handler, Request, Response};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{dependency, log_queue};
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
            "/readyz" => self.readiness(request.uri().query() == Some("exclude=store")),
            "/metrics" => (StatusCode::OK, self.metrics()),
            _ => (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".to_owned()),
        };
        respond(status, "text/plain; version=0.0.4; charset=utf-8", text)
    }
}

impl Admin {
    fn readiness(&self, excludes_store: bool) -> (StatusCode, String) {
        if self.0.is_stopping.load(SeqCst) {
            return (StatusCode::SERVICE_UNAVAILABLE, "draining\n".to_owned());
        }
        let mut troubles = Vec::new();
        match self.0.current.load().services.store.health() {
            Ok(()) => {}
            Err(error) if excludes_store => troubles.push(error.to_string()),
            Err(error) => return (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
        }
        // All nodes share these, so a balancer that dropped a node for them would drop every one.
        if log_queue::is_dropping() {
            troubles.push("the log is not being read".to_owned());
        }
        for ((kind, name), _) in dependency::states().into_iter().filter(|(_, is_up)| !is_up) {
            troubles.push(format!("the last call to {kind} {name} failed"));
        }
        if troubles.is_empty() {
            return (StatusCode::OK, "ready\n".to_owned());
        }
        (StatusCode::OK, format!("ready, but {}\n", troubles.join("; ")))
    }

    fn metrics(&self) -> String {
        let gateway = self.0.current.load();
        for (gauge, value) in [
            (&METRICS.sessions, gateway.services.store.session_count()),
            (&METRICS.connections, self.0.limiter.connections()),
            (&METRICS.store_up, usize::from(gateway.services.store.health().is_ok())),
        ] {
            gauge.with_label_values::<&str>(&[]).set(value as i64);
        }
        METRICS.dependency_up.reset();
        for ((kind, name), is_up) in dependency::states() {
            METRICS.dependency_up.with_label_values(&[kind, &name]).set(is_up.into());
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
        let issued = self.0.acme_certificates.load();
        for name in gateway.config.acme_names() {
            // Zero for a name with none, so that an alert on the expiry fires.
            let expires = issued
                .iter()
                .find(|issued| issued.name == name)
                .map_or(0, |issued| issued.expires.as_second());
            METRICS.certificate_expiry.with_label_values(&["tls", name]).set(expires);
        }
        METRICS.text()
    }
}
