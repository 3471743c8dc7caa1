//! Connects to the first LDAP server that answers.

use std::sync::atomic::Ordering::Relaxed;

use ldap3::{LdapConnAsync, LdapConnSettings, LdapError, StdStream};

use crate::config::{Ldap, LdapServer};
use crate::net;
use crate::refusal::{Code, Refusal};

pub type Connection = ldap3::Ldap;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Another server may do better.
    #[error("{0}")]
    Server(String),
    /// Any server would answer the same.
    #[error("{0}")]
    Answer(String),
}

impl Failure {
    /// Even an error such as `noSuchObject` may be that of one replica alone.
    pub fn of(step: &str, error: &LdapError) -> Self {
        Self::Server(format!("{step}: {error}"))
    }
}

/// Does `work` at each server in turn until one answers, beginning with the one that did last.
pub async fn at_any_server<T, F: Future<Output = Result<T, Failure>>>(
    config: &Ldap,
    work: impl Fn(Connection) -> F,
) -> Result<T, Refusal> {
    let mut in_turn: Vec<_> = config.servers.iter().enumerate().collect();
    in_turn.rotate_left(config.preferred.load(Relaxed));
    let mut failures = Vec::new();
    for (position, server) in in_turn {
        match at_server(config, server, &work).await {
            Err(Failure::Server(problem)) => failures.push(format!("{}: {problem}", server.url)),
            answered => {
                config.preferred.store(position, Relaxed);
                if !failures.is_empty() {
                    tracing::warn!(
                        cause = failures.join("; "),
                        "an LDAP server failed, and another answered"
                    );
                }
                return answered.map_err(|problem| {
                    Code::DirectoryFailed.because(format!("{}: {problem}", server.url))
                });
            }
        }
    }
    Err(Code::DirectoryFailed.because(failures.join("; ")))
}

pub async fn at_server<T, F: Future<Output = Result<T, Failure>>>(
    config: &Ldap,
    server: &LdapServer,
    work: impl FnOnce(Connection) -> F,
) -> Result<T, Failure> {
    let attempt = async { work(connect(config, server).await.map_err(Failure::Server)?).await };
    let silence = || Failure::Server(format!("no answer within {:?}", config.timeout));
    let outcome =
        tokio::time::timeout(config.timeout, attempt).await.unwrap_or_else(|_| Err(silence()));
    server.health.set_up(!matches!(outcome, Err(Failure::Server(_))));
    outcome
}

pub async fn bind_for_searching(config: &Ldap, connection: &mut Connection) -> Result<(), Failure> {
    let Some((dn, password)) = &config.service else { return Ok(()) };
    let bound = connection.simple_bind(dn, password).await.and_then(ldap3::LdapResult::success);
    bound.map(drop).map_err(|error| Failure::of("bind_dn", &error))
}

async fn connect(config: &Ldap, server: &LdapServer) -> Result<Connection, String> {
    let url = &server.url;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port().unwrap_or(if url.scheme() == "ldaps" { 636 } else { 389 });
    // A domain's name has the address of every controller, and ldap3 would wait on the first.
    let stream = net::connect(host, port).await.and_then(tokio::net::TcpStream::into_std);
    let settings = LdapConnSettings::new()
        .set_std_stream(StdStream::Tcp(stream.map_err(|error| error.to_string())?))
        .set_starttls(server.start_tls)
        .set_config(config.tls.clone());
    let (driver, connection) =
        LdapConnAsync::from_url_with_settings(settings, url).await.map_err(with_hint)?;
    // It ends when the last handle is dropped.
    tokio::spawn(driver.drive());
    Ok(connection)
}

fn with_hint(error: LdapError) -> String {
    match error {
        LdapError::LdapResult { .. } => format!(
            "StartTLS failed: {error}; to send passwords unencrypted, set allow_plain = true"
        ),
        other if other.to_string().contains("certificate") => format!(
            "{other}; to trust this server, set `ca` in `tls`, or `pin` if it is self-signed or has no \
             subjectAltName"
        ),
        other => other.to_string(),
    }
}
