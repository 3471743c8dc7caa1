//! Socket activation and readiness, as `sd_listen_fds(3)` and `sd_notify(3)` describe them.

use std::io;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use listenfd::ListenFd;

use crate::net::BoxError;

/// Call it before any thread is started, since it changes the environment.
pub fn passed_socket() -> Result<Option<TcpListener>, BoxError> {
    let mut passed = ListenFd::from_env();
    if passed.len() > 1 {
        let count = passed.len();
        return Err(
            format!("systemd passed {count} sockets; give its unit one ListenStream").into()
        );
    }
    passed
        .take_tcp_listener(0)
        .map_err(|error| format!("cannot use the socket that systemd passed: {error}").into())
}

pub fn notify_ready() -> io::Result<()> {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match path.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&path)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
