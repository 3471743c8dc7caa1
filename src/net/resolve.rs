//! Host names to addresses, remembered for a minute so that callers cannot cause a flood of look-ups.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use dashmap::DashMap;

const KEPT: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Resolver {
    known: DashMap<String, (Instant, Vec<IpAddr>)>,
}

impl Resolver {
    /// `name` comes from the configuration. One that does not resolve matches nothing.
    pub async fn resolves_to(&self, name: &str, address: IpAddr) -> bool {
        if let Some(known) = self.known.get(name).filter(|known| known.0.elapsed() < KEPT) {
            return known.1.contains(&address);
        }
        let addresses: Vec<_> =
            match tokio::time::timeout(TIMEOUT, tokio::net::lookup_host((name, 0))).await {
                Ok(Ok(found)) => found.map(|socket| socket.ip().to_canonical()).collect(),
                _ => {
                    tracing::warn!(name, "a host name in `hostlist` does not resolve");
                    Vec::new()
                }
            };
        let matches = addresses.contains(&address);
        self.known.insert(name.to_owned(), (Instant::now(), addresses));
        matches
    }
}
