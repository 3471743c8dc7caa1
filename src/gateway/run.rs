//! Starts a gateway, reloads it and stops it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::admin::Admin;
use super::running::Running;
use super::{Gateway, acme, control};
use crate::config::Config;
use crate::net::{
    BoxError, Connection, ConnectionLimiter, Handler, Listener, ListenerSettings, Request,
    Response, Workers,
};
use crate::sso;
use crate::store::{StateDir, Store, StoreLimits};
use crate::telemetry::log;

/// Well within the second in which a logout must reach every node.
const TICK: Duration = Duration::from_millis(200);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

impl Running {
    pub async fn start(listener: Listener, config: Config) -> Result<Arc<Self>, BoxError> {
        log::set_format(config.server.log_format);
        log::set_level(config.server.log_level);
        raise_file_limit(config.limits.connections.get());
        let folder = StateDir::claim(&config.server.state_dir)?;
        let secret = folder.secret()?;
        let limits = StoreLimits::of(&config);
        let store = match config.redis.clone() {
            Some(redis) => Store::shared(redis, secret.clone(), limits),
            None => Store::embedded(&folder, limits)?,
        };
        store.tick(Timestamp::now()).await;
        let config = Arc::new(config);
        let secret = store.shared_secret().unwrap_or(secret);
        let running = Arc::new(Self {
            current: ArcSwap::from_pointee(Gateway::new(Arc::clone(&config), &store, secret)?),
            limiter: Arc::default(),
            workers: Arc::new(Workers::start(config.server.workers)?),
            tasks: Mutex::default(),
            // The configuration may have changed while the gateway was down.
            purge_pending: true.into(),
            is_stopping: false.into(),
            acme_certificates: ArcSwap::default(),
            acme_challenges: OnceLock::new(),
            _folder: folder,
        });
        running.acme_challenges.get_or_init(|| acme::tls_alpn_lookup(Arc::clone(&running)));
        running.apply_config(&config);
        let renewals = acme::Renewals::load(Arc::clone(&running)).await;

        let serve = |listener: Listener| {
            tokio::spawn(listener.serve(
                Arc::clone(&running.limiter),
                Arc::clone(&running.workers),
                Arc::clone(&running),
            ));
        };
        if let Some((address, _)) = &config.server.soap_listener {
            serve(Listener::bind(*address)?.for_back_channel());
        }
        if let Some(address) = config.server.admin_listen {
            // A limiter of its own, so that it answers while the other is full or closing.
            tokio::spawn(Listener::bind(address)?.serve(
                Arc::default(),
                Arc::new(Workers::here()),
                Arc::new(Admin(Arc::clone(&running))),
            ));
        }
        if let Some(address) = config.server.acme.as_ref().and_then(|acme| acme.http_listen) {
            let limiter = ConnectionLimiter::default();
            // Strangers reach it, and a CA's request is small and prompt.
            limiter.settings.store(Arc::new(ListenerSettings {
                connections: 2048,
                header_bytes: 16 * 1024,
                header_timeout: Duration::from_secs(5),
                ..ListenerSettings::default()
            }));
            let handler = Arc::new(acme::HttpChallenges(Arc::clone(&running)));
            tokio::spawn(Listener::bind(address)?.serve(
                Arc::new(limiter),
                Arc::clone(&running.workers),
                handler,
            ));
        }
        tokio::spawn(control::serve(
            control::bind(&config.server.state_dir)?,
            Arc::clone(&running),
        ));
        tokio::spawn(Arc::clone(&running).poll_store());
        tokio::spawn(Arc::clone(&running).keep_sweeping());
        tokio::spawn(Arc::clone(&running).keep_sweeping_tokens());
        tokio::spawn(Arc::clone(&running).keep_refreshing_streams());
        tracing::info!(address = %listener.address()?, public_url = %config.server.public_url, "listening");
        serve(listener);
        tokio::spawn(renewals.run());
        Ok(running)
    }

    /// On an error, nothing has changed.
    pub async fn reload(&self, next: Config) -> Result<(), BoxError> {
        // Swept first, or a longer timeout would revive what has run out.
        let before = self.current.load_full();
        if next.sessions.idle_timeout > before.config.sessions.idle_timeout {
            before.services.store.sweep(Timestamp::now()).await;
        }
        let old = self.current.load_full();
        let next = Arc::new(next);
        if let Some(setting) = old.config.needs_restart_for(&next) {
            return Err(format!("{setting} has changed, which takes a restart").into());
        }
        next.take_over_from(&old.config);
        let gateway = Gateway::new(Arc::clone(&next), &old.services.store, old.secret.clone())?;
        self.current.store(Arc::new(gateway));
        old.services.store.renew_credentials(&next);
        self.apply_config(&next);
        self.purge_pending.fetch_or(old.config.may_lose_someone_to(&next), SeqCst);
        self.purge().await;
        Ok(())
    }

    /// Finishes the requests under way.
    pub async fn stop(&self) {
        let gateway = self.current.load_full();
        self.is_stopping.store(true, SeqCst);
        // Gives a load balancer the time to see /readyz turn.
        sleep(gateway.config.limits.drain_delay.unsigned_abs()).await;
        tracing::info!(connections = self.limiter.connections(), "draining");
        let drain_timeout = gateway.config.limits.drain_timeout.unsigned_abs();
        if tokio::time::timeout(drain_timeout, self.limiter.drain()).await.is_err() {
            tracing::warn!(
                connections = self.limiter.connections(),
                "limits.drain_timeout has passed; the rest are cut"
            );
        }
        self.workers.on_each(log::flush).await;
        if let Err(error) = gateway.services.store.save_all_use(Timestamp::now()).await {
            tracing::warn!(cause = error.to_string(), "the sessions' last use was not saved");
        }
        tracing::info!("stopped");
    }

    fn apply_config(&self, config: &Arc<Config>) {
        let server = &config.server;
        log::set_format(server.log_format);
        log::set_level(server.log_level);
        self.update_listeners();
        let warn =
            |warnings: &[String]| warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        warn(&config.warnings);
        warn(&config.expiry_warnings(Timestamp::now()));
        let mut tasks = JoinSet::new();
        for partner in config.partners.all().iter().filter(|partner| partner.metadata.is_some()) {
            tasks.spawn(sso::keep_metadata_fresh(Arc::clone(partner)));
        }
        for (partner, _) in config.partners.oidc_sources() {
            tasks.spawn(sso::keep_keys_fresh(Arc::clone(partner)));
        }
        let config = Arc::clone(config);
        tasks.spawn(async move {
            loop {
                sleep(DAY).await;
                warn(&config.expiry_warnings(Timestamp::now()));
            }
        });
        if let Ok(mut earlier) = self.tasks.lock() {
            *earlier = tasks;
        }
    }

    /// Until it has succeeded, such sessions are refused all the same.
    async fn purge(&self) {
        let gateway = self.current.load_full();
        if gateway.services.store.health().is_ok() && self.purge_pending.swap(false, SeqCst) {
            let outcome = control::end_untrusted(&gateway.services).await;
            self.purge_pending.fetch_or(outcome.is_err(), SeqCst);
        }
    }

    async fn poll_store(self: Arc<Self>) {
        while self.current.load().services.store.is_shared() {
            sleep(TICK).await;
            let store = self.current.load().services.store.clone();
            store.tick(Timestamp::now()).await;
            let old = self.current.load_full();
            if let Some(secret) = store
                .shared_secret()
                .filter(|secret| *secret != old.secret || !old.has_final_secret())
                && let Ok(gateway) = Gateway::new(Arc::clone(&old.config), &store, secret)
            {
                self.current.store(Arc::new(gateway));
            }
        }
    }

    async fn keep_refreshing_streams(self: Arc<Self>) {
        loop {
            sleep(Duration::from_secs(5)).await;
            sso::refresh_streams(&self.current.load_full().services, Timestamp::now()).await;
        }
    }

    async fn keep_sweeping_tokens(self: Arc<Self>) {
        for second in 1_u64.. {
            sleep(Duration::from_secs(1)).await;
            let store = self.current.load().services.store.clone();
            store.sweep_bearers(Timestamp::now()).await;
            if second.is_multiple_of(3600) {
                let _ = control::remove_expired_tokens(&store, Timestamp::now()).await;
            }
        }
    }

    async fn keep_sweeping(self: Arc<Self>) {
        let mut swept = tokio::time::Instant::now();
        loop {
            sleep(TICK).await;
            let gateway = self.current.load_full();
            self.purge().await;
            gateway.apps.iter().for_each(|app| app.delivery.sweep());
            gateway.services.store.trim_cache(Timestamp::now()).await;
            if swept.elapsed()
                > (gateway.config.sessions.idle_timeout / 20)
                    .unsigned_abs()
                    .min(Duration::from_secs(30))
            {
                gateway.services.store.sweep(Timestamp::now()).await;
                swept = tokio::time::Instant::now();
            }
        }
    }
}

impl Handler for Running {
    fn handle(
        &self,
        request: Request,
        connection: &Connection,
    ) -> impl Future<Output = Response> + Send {
        let request = Box::new(request);
        async move { self.current.load_full().handle(request, connection).await }
    }
}

/// Each client can take two descriptors: its own and one to the app.
fn raise_file_limit(connections: u32) {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    if let Some(files) = maximum.filter(|files| *files < u64::from(connections) * 2) {
        tracing::warn!(
            files,
            "the limit on open files is too low for limits.connections; raise the one or lower \
             the other"
        );
    }
}
