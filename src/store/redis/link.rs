//! One connection to Redis: to a single server, to the primary that sentinels name, or to a cluster.

use std::time::Duration;

use futures_util::stream::{FuturesOrdered, StreamExt};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisResult, TlsCertificates, cmd,
};
use url::Url;

use crate::config::{Redis, Topology};
use crate::net::BoxError;

const TIMEOUT: Duration = Duration::from_secs(2);
/// For connecting to a sentinel, and then for its answer.
pub const LOCATE_TIMEOUT: Duration = TIMEOUT.saturating_mul(2);

#[derive(Clone)]
pub enum RedisConnection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl RedisConnection {
    /// `urls` are those that [`locate`] returned.
    pub async fn connect(config: &Redis, urls: &[Url]) -> Result<Self, BoxError> {
        let nodes = urls
            .iter()
            .map(|url| with_credentials(url, config))
            .collect::<RedisResult<Vec<_>>>()?;
        if config.topology != Topology::Cluster {
            return Ok(Self::Server(
                connect_to(nodes.into_iter().next().ok_or("there is no URL")?, config).await?,
            ));
        }
        let mut builder = ClusterClientBuilder::new(nodes)
            .connection_timeout(TIMEOUT)
            .response_timeout(TIMEOUT)
            .retries(2);
        if let Some(certificates) = certificates(config) {
            builder = builder.certs(certificates);
        }
        Ok(Self::Cluster(
            tokio::time::timeout(TIMEOUT * 2, builder.build()?.get_async_connection()).await??,
        ))
    }

    pub async fn run<T: FromRedisValue>(mut self, command: &Cmd) -> Result<T, BoxError> {
        let answer = match &mut self {
            Self::Server(connection) => connection.req_packed_command(command),
            Self::Cluster(connection) => connection.req_packed_command(command),
        };
        let value = tokio::time::timeout(TIMEOUT, answer)
            .await
            .map_err(|_| format!("no answer within {TIMEOUT:?}"))?;
        Ok(T::from_redis_value(value?.extract_error()?)?)
    }
}

/// Where the data is now. Sentinels are asked all at once, so that a silent one hides no other,
/// and the first in the list that answers within `limit` counts.
pub async fn locate(config: &Redis, limit: Duration) -> Result<Vec<Url>, BoxError> {
    let Topology::Sentinel(name) = &config.topology else { return Ok(config.urls.clone()) };
    let mut answers = FuturesOrdered::new();
    for url in &config.urls {
        answers.push_back(async move {
            let answer = tokio::time::timeout(limit, ask_sentinel(url, name, config)).await;
            let answer =
                answer.unwrap_or_else(|_| Err(format!("no answer within {limit:?}").into()));
            answer.map_err(|error| format!("sentinel {}: {error}", address(url)))
        });
    }
    let mut failures = Vec::new();
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(primary) => return Ok(vec![primary]),
            Err(failure) => failures.push(failure),
        }
    }
    Err(failures.join("; ").into())
}

/// A URL without its credentials.
pub fn address(url: &Url) -> &str {
    &url[url::Position::BeforeHost..url::Position::AfterPort]
}

async fn ask_sentinel(url: &Url, name: &str, config: &Redis) -> Result<Url, BoxError> {
    // The URL's database number is for the primary, and its credentials for the sentinel.
    let mut sentinel = url.clone();
    sentinel.set_path("");
    let link = RedisConnection::Server(
        connect_to(sentinel.as_str().into_connection_info()?, config).await?,
    );
    let primary: Option<(String, u16)> =
        link.run(cmd("SENTINEL").arg("get-master-addr-by-name").arg(name)).await?;
    let (host, port) = primary.ok_or_else(|| format!("it knows no primary called {name:?}"))?;
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    Ok(Url::parse(&format!("{}://{host}:{port}{}", url.scheme(), url.path()))?)
}

async fn connect_to(node: ConnectionInfo, config: &Redis) -> RedisResult<MultiplexedConnection> {
    let client = match certificates(config) {
        Some(certificates) => Client::build_with_tls(node, certificates)?,
        None => Client::open(node)?,
    };
    let timeouts = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT));
    client.get_multiplexed_async_connection_with_config(&timeouts).await
}

fn with_credentials(url: &Url, config: &Redis) -> RedisResult<ConnectionInfo> {
    let node = url.as_str().into_connection_info()?;
    let mut settings = node.redis_settings().clone();
    if let Some(username) = &config.username {
        settings = settings.set_username(username);
    }
    if let Some(password) = &config.password {
        settings = settings.set_password(password);
    }
    Ok(node.set_redis_settings(settings))
}

fn certificates(config: &Redis) -> Option<TlsCertificates> {
    let client_tls = config
        .certificate_and_key
        .clone()
        .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    (client_tls.is_some() || config.authorities.is_some())
        .then(|| TlsCertificates { client_tls, root_cert: config.authorities.clone() })
}
