//! Lists and ends sessions, for the operator: a socket in `state_dir`, one JSON question and answer.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::Running;
use crate::config::Config;
use crate::identity::Identity;
use crate::net::BoxError;
use crate::sso::log_logout;
use crate::store::{LookupKey, SessionId, Store};

const SOCKET: &str = "control.sock";

#[derive(Serialize, Deserialize)]
pub struct Command {
    pub revoke: bool,
    pub account: Option<String>,
    pub partner: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub account: String,
    pub partner: String,
    pub opened: Timestamp,
    pub last_used: Timestamp,
    pub expires: Timestamp,
}

/// Asks the gateway that runs in `state_dir`.
pub fn ask(state_dir: &Path, command: &Command) -> Result<Vec<Listed>, BoxError> {
    let stream = at_socket(state_dir, |path| std::os::unix::net::UnixStream::connect(path))
        .map_err(|error| {
            format!(
                "cannot reach the gateway at {}: {error}; it must be running, and you must be \
                 its user or root",
                state_dir.join(SOCKET).display()
            )
        })?;
    serde_json::to_writer(&stream, command)?;
    stream.shutdown(std::net::Shutdown::Write)?;
    Ok(serde_json::from_reader::<_, Result<_, String>>(io::BufReader::new(stream))??)
}

pub(super) fn bind(state_dir: &Path) -> io::Result<UnixListener> {
    at_socket(state_dir, |path| {
        let _ = std::fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    })
    .map_err(|error| {
        io::Error::other(format!("cannot listen on {}: {error}", state_dir.join(SOCKET).display()))
    })
}

/// A socket's path may have only about a hundred bytes, so a long one goes by way of the open folder.
fn at_socket<T>(state_dir: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    if state_dir.as_os_str().len() < 80 {
        return act(&state_dir.join(SOCKET));
    }
    let folder = File::open(state_dir)?;
    act(&PathBuf::from(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
}

pub(super) async fn serve(listener: UnixListener, running: Arc<Running>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                drop(tokio::spawn(handle(stream, running.current.load().services.store.clone())))
            }
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}

async fn handle(mut stream: UnixStream, store: Store) -> io::Result<()> {
    if ![0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid()) {
        return Ok(());
    }
    let mut text = Vec::new();
    (&mut stream).take(1 << 16).read_to_end(&mut text).await?;
    let Command { revoke, account, partner } = serde_json::from_slice(&text)?;
    let is_meant = move |identity: &Identity| {
        account.as_ref().is_none_or(|account| account == identity.account())
            && partner.as_ref().is_none_or(|partner| partner == identity.partner())
    };
    let outcome = list_or_revoke(&store, is_meant, revoke.then_some("operator")).await;
    stream.write_all(&serde_json::to_vec(&outcome.map_err(|error| error.to_string()))?).await
}

pub(super) async fn end_untrusted(store: &Store, config: Arc<Config>) -> Result<(), BoxError> {
    list_or_revoke(store, move |identity| !config.still_trusts(identity), Some("configuration"))
        .await
        .map(drop)
}

async fn list_or_revoke(
    store: &Store,
    is_meant: impl Fn(&Identity) -> bool + Send + 'static,
    ended_by: Option<&str>,
) -> Result<Vec<Listed>, BoxError> {
    let mut all = store.all_sessions().await?;
    let now = Timestamp::now();
    if ended_by.is_none() {
        all.retain(|session| store.is_live(session, now));
    }
    let chosen = tokio::task::spawn_blocking(move || {
        let chosen = all.iter().filter_map(|session| {
            let data = session.peek().ok()?;
            let identity = Some(data.identity).filter(&is_meant)?;
            let account = identity.account().to_owned();
            let partner = identity.partner().to_owned();
            Some((
                (session.id, data.family),
                Listed {
                    account,
                    partner,
                    opened: session.opened,
                    last_used: session.last_used(),
                    expires: session.expires,
                },
            ))
        });
        chosen.unzip()
    });
    let ((ids, families), mut listed): ((Vec<SessionId>, Vec<LookupKey>), Vec<Listed>) =
        chosen.await?;
    if let Some(by) = ended_by {
        for family in families {
            store.close_family(family, now).await?;
        }
        store.end(&ids).await?;
        listed.iter().for_each(|session| log_logout(None, &session.partner, &session.account, by));
    }
    listed.sort_by_key(|session| session.opened);
    Ok(listed)
}
