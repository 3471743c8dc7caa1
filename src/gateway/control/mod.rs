//! The operator's commands to a running gateway: a socket in `state_dir`, one JSON question and answer.

mod whose;

mod passwords;
mod tokens;

mod sessions;

mod accounts;

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::{Gateway, Running};
use crate::net::BoxError;

pub use accounts::AccountQuery;
pub use passwords::{ListedPassword, PasswordQuery};
pub use sessions::{Listed, SessionQuery, end_untrusted};
pub use tokens::{ListedToken, NewToken, TokenQuery, remove_expired_tokens};
pub use whose::Whose;

const SOCKET: &str = "control.sock";
const SNAPSHOT_PREFIX: &str = "snapshot-";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Command {
    FixedSettings,
    /// Answered with the name of a new file in `state_dir`, which the asker must remove.
    Snapshot,
    Accounts(AccountQuery),
    CreateToken(NewToken),
    Tokens(TokenQuery),
    Passwords(PasswordQuery),
    /// Without a tag, as the first release has it.
    #[serde(untagged)]
    Sessions(SessionQuery),
}

/// Asks the gateway that runs in `state_dir`.
pub fn ask<T: DeserializeOwned>(state_dir: &Path, command: &Command) -> Result<T, BoxError> {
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
    if let Command::FixedSettings = command {
        // `check` must end even if the gateway hangs.
        stream.set_read_timeout(Some(std::time::Duration::from_secs(5)))?;
    }
    match serde_json::from_reader::<_, Result<T, String>>(io::BufReader::new(stream)) {
        Ok(answer) => Ok(answer?),
        Err(error) => {
            Err(format!("the gateway gave no answer ({error}); it may be an older release").into())
        }
    }
}

pub(super) fn bind(state_dir: &Path) -> io::Result<UnixListener> {
    // A backup that was interrupted leaves its snapshot.
    for file in state_dir.read_dir()?.flatten() {
        if file.file_name().to_string_lossy().starts_with(SNAPSHOT_PREFIX) {
            let _ = std::fs::remove_file(file.path());
        }
    }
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
            Ok((stream, _)) => drop(tokio::spawn(handle(stream, running.current.load_full()))),
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}

async fn handle(mut stream: UnixStream, gateway: Arc<Gateway>) -> io::Result<()> {
    if ![0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid()) {
        return Ok(());
    }
    let mut text = Vec::new();
    (&mut stream).take(1 << 16).read_to_end(&mut text).await?;
    let outcome = carry_out(serde_json::from_slice(&text)?, &gateway).await;
    stream.write_all(&serde_json::to_vec(&outcome.map_err(|error| error.to_string()))?).await
}

async fn carry_out(command: Command, gateway: &Gateway) -> Result<Box<RawValue>, BoxError> {
    Ok(match command {
        Command::FixedSettings => to_raw_value(&gateway.config.fixed_settings())?,
        Command::Snapshot => to_raw_value(&snapshot(gateway).await?)?,
        Command::Accounts(query) => to_raw_value(&query.run(&gateway.services).await?)?,
        Command::CreateToken(new) => {
            to_raw_value(&new.create(&gateway.config, &gateway.services.store).await?)?
        }
        Command::Tokens(query) => to_raw_value(&query.run(&gateway.services.store).await?)?,
        Command::Passwords(query) => to_raw_value(&query.run(&gateway.services.store).await?)?,
        Command::Sessions(query) => to_raw_value(&query.run(&gateway.services).await?)?,
    })
}

async fn snapshot(gateway: &Gateway) -> Result<Option<String>, BoxError> {
    let state_dir = &gateway.config.server.state_dir;
    let file = tempfile::Builder::new().prefix(SNAPSHOT_PREFIX).tempfile_in(state_dir)?;
    if !gateway.services.store.copy_to(file.path().to_owned()).await? {
        return Ok(None);
    }
    let (_, path) = file.keep()?;
    Ok(path.file_name().map(|name| name.to_string_lossy().into_owned()))
}
