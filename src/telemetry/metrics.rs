//! The Prometheus metrics. Every label comes from the configuration, never from a request.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::Histogram;
use prometheus::HistogramOpts;
use prometheus::HistogramVec;
use prometheus::IntCounter;
use prometheus::IntCounterVec;
use prometheus::IntGaugeVec;
use prometheus::Opts;
use prometheus::Registry;
use prometheus::TextEncoder;
use prometheus::core::Collector;

const SECONDS: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    request_seconds: HistogramVec,
    pub logins: IntCounterVec,
    pub logouts: IntCounterVec,
    pub refusals: IntCounterVec,
    pub issued: IntCounterVec,
    pub reloads: IntCounterVec,
    pub connections_refused: IntCounterVec,
    pub log_lines_dropped: IntCounterVec,
    pub backchannel_seconds: HistogramVec,
    pub sessions: IntGaugeVec,
    pub connections: IntGaugeVec,
    pub store_up: IntGaugeVec,
    pub dependency_up: IntGaugeVec,
    pub certificate_expiry: IntGaugeVec,
    pub metadata_expiry: IntGaugeVec,
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("samlgate");
        let counter = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(opts(name, help), labels))
        };
        let gauge = |name, help, labels: &[&str]| {
            register(&registry, IntGaugeVec::new(opts(name, help), labels))
        };
        let histogram = |name, help, labels: &[&str]| {
            let opts = HistogramOpts::from(opts(name, help)).buckets(SECONDS.into());
            register(&registry, HistogramVec::new(opts, labels))
        };
        let metrics = Self {
            requests: counter("requests_total", "Requests answered.", &["app", "status"]),
            request_seconds: histogram(
                "request_duration_seconds",
                "Time until the answer's headers.",
                &["app"],
            ),
            logins: counter("logins_total", "Sessions opened.", &["partner"]),
            logouts: counter("logouts_total", "Logouts.", &["partner"]),
            refusals: counter("refusals_total", "Requests turned away.", &["partner", "code"]),
            issued: counter(
                "assertions_issued_total",
                "Assertions made for partners.",
                &["partner"],
            ),
            reloads: counter("reloads_total", "Attempts to reload.", &["result"]),
            connections_refused: counter(
                "connections_refused_total",
                "Connections over the limit.",
                &[],
            ),
            log_lines_dropped: counter(
                "log_lines_dropped_total",
                "Lines that were not read in time.",
                &[],
            ),
            backchannel_seconds: histogram(
                "backchannel_duration_seconds",
                "Calls to partners.",
                &["partner"],
            ),
            sessions: gauge("sessions", "Sessions in the store.", &[]),
            connections: gauge("connections", "Open connections from clients.", &[]),
            store_up: gauge("store_up", "1 while the store works.", &[]),
            dependency_up: gauge("dependency_up", "0 if the last call failed.", &["kind", "name"]),
            certificate_expiry: gauge(
                "certificate_expiry_timestamp_seconds",
                "When a certificate runs out.",
                &["kind", "owner"],
            ),
            metadata_expiry: gauge(
                "metadata_expiry_timestamp_seconds",
                "A partner's validUntil.",
                &["partner"],
            ),
            registry,
        };
        // Prometheus's increase() misses the first event of a series that did not exist before.
        for result in ["ok", "failed"] {
            metrics.reloads.with_label_values(&[result]);
        }
        for counter in [&metrics.connections_refused, &metrics.log_lines_dropped] {
            counter.with_label_values::<&str>(&[]);
        }
        metrics
    }

    pub fn of_app(&self, app: &str) -> AppMetrics {
        AppMetrics {
            by_class: ["1xx", "2xx", "3xx", "4xx", "5xx"]
                .map(|class| self.requests.with_label_values(&[app, class])),
            seconds: self.request_seconds.with_label_values(&[app]),
        }
    }

    pub fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

#[expect(
    clippy::expect_used,
    reason = "the names are constants, and every test of the binary makes them"
)]
fn register<T: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<T>) -> T {
    made.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric))
        .expect("a valid metric")
}

/// One app's series, looked up once and not for each request.
pub struct AppMetrics {
    by_class: [IntCounter; 5],
    seconds: Histogram,
}

impl AppMetrics {
    pub fn observe(&self, status: u16, took: Duration) {
        if let Some(counter) = self.by_class.get(usize::from(status / 100).clamp(1, 5) - 1) {
            counter.inc();
        }
        self.seconds.observe(took.as_secs_f64());
    }
}
