//! Runs until a signal says to stop.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::keytab::restart_with_keytab;
use super::{Outcome, systemd};
use crate::config::Config;
use crate::gateway::Running;
use crate::net::{BoxError, Listener};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{log, log_queue};

/// How long an exit waits for whoever reads the log.
const LAST_LOG_WRITE: Duration = Duration::from_secs(2);

pub fn serve(path: &Path) -> Outcome {
    restart_with_keytab(path)?;
    let passed = systemd::passed_socket()?;
    block_on(async {
        let mut stop = Stop::listen()?;
        let mut hangup = signal(SignalKind::hangup())?;
        // Past a limit on file size, a write should fail and not kill us.
        let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        // A first start may wait minutes for metadata.
        let config = tokio::select! {
            config = load(path.to_owned()) => config?,
            () = stop.asked() => return Ok(()),
        };
        let listener = match passed {
            Some(socket) => Listener::from_socket(socket)?,
            None => Listener::bind(config.server.listen)?,
        };
        let running = Running::start(listener, config).await?;
        if let Err(error) = systemd::notify_ready() {
            tracing::warn!(cause = error.to_string(), "systemd was not told that we are ready");
        }
        let reloads = async {
            while hangup.recv().await.is_some() {
                let outcome = async { running.reload(load(path.to_owned()).await?).await }.await;
                METRICS
                    .reloads
                    .with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }])
                    .inc();
                match outcome {
                    Ok(()) => tracing::info!("reloaded"),
                    Err(error) => tracing::error!(
                        cause = error.to_string(),
                        "the reload failed; the old configuration stays in use"
                    ),
                }
            }
        };
        tokio::select! { () = stop.asked() => {}, () = reloads => {} }
        // A second signal ends the wait.
        tokio::select! { () = stop.asked() => {}, () = running.stop() => {} }
        Ok(())
    })
}

/// It may fetch metadata, and connections must be accepted meanwhile.
async fn load(path: PathBuf) -> Result<Config, BoxError> {
    Ok(tokio::task::spawn_blocking(move || Config::load(&path)).await??)
}

pub fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    log::init()?;
    let runtime = super::runtime()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    log_queue::wait_until_written(LAST_LOG_WRITE);
    outcome
}

/// Ctrl-C or SIGTERM.
pub struct Stop([Signal; 2]);

impl Stop {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn asked(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    }
}
