//! Starts a gateway.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Gateway;
use crate::config::Config;
use crate::net::{Listener, Workers};
use crate::seal::Seal;
use crate::sso::Sso;
use crate::store::{Store, load_secret};

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// A gateway that serves for as long as the runtime that started it.
pub struct Running;

impl Running {
    pub fn start(config: Config) -> io::Result<Self> {
        Self::start_on(bind(config.server.listen, config.server.tls.clone())?, config)
    }

    pub fn start_on(listener: Listener, config: Config) -> io::Result<Self> {
        for warning in config.warnings.iter().chain(&config.expiry_warnings(Timestamp::now())) {
            tracing::warn!("{warning}");
        }
        let workers = Arc::new(Workers::start(config.server.workers)?);
        let (config, store) = (Arc::new(config), Arc::new(Store::default()));
        for partner in config.partners.all().iter().filter(|partner| partner.metadata.is_some()) {
            tokio::spawn(Sso::keep_metadata_fresh(Arc::clone(&config), partner.name.clone()));
        }
        let idle_timeout = config.sessions.idle_timeout;
        let seal = Seal::new(load_secret(&config.server.state_dir)?.as_bytes());
        let gateway = Arc::new(
            Gateway::new(Arc::clone(&config), Arc::clone(&store), &seal)
                .map_err(io::Error::other)?,
        );
        if let Some((address, tls)) = &config.server.soap_listener {
            let listener = bind(*address, Some(Arc::clone(tls)))?.for_back_channel();
            tokio::spawn(listener.serve(Arc::clone(&workers), Arc::clone(&gateway)));
        }
        tracing::info!(address = %listener.address()?, public_url = %config.server.public_url, "listening");
        tokio::spawn(listener.serve(workers, gateway));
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

fn bind(
    address: std::net::SocketAddr,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<Listener> {
    Listener::bind(address, tls).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}
