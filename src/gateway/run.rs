//! Starts a gateway.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Gateway;
use crate::config::Config;
use crate::net::{Listener, Workers};
use crate::store::Store;

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// A gateway that serves for as long as the runtime that started it.
pub struct Running;

impl Running {
    pub fn start(config: Config) -> io::Result<Self> {
        let address = config.server.listen;
        let listener = Listener::bind(address, config.server.tls.clone()).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })?;
        Self::start_on(listener, config)
    }

    pub fn start_on(listener: Listener, config: Config) -> io::Result<Self> {
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        let workers = Arc::new(Workers::start(config.server.workers)?);
        let (config, store) = (Arc::new(config), Arc::new(Store::default()));
        tracing::info!(address = %listener.address()?, public_url = %config.server.public_url, "listening");
        let idle_timeout = config.sessions.idle_timeout;
        tokio::spawn(listener.serve(workers, Arc::new(Gateway::new(config, Arc::clone(&store)))));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                let store = Arc::clone(&store);
                tokio::task::spawn_blocking(move || store.sweep(Timestamp::now(), idle_timeout));
            }
        });
        Ok(Self)
    }
}
