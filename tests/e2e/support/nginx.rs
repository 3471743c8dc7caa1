//! A real nginx.

use std::process::Command;

use tempfile::TempDir;

use super::{Port, Process, with_keys};

pub struct Nginx {
    _port: Port,
    _process: Process,
    _folder: TempDir,
}

impl Nginx {
    /// `server` is the inside of one server block, which listens on `port`.
    pub fn start(port: Port, server: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let scratch: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr notice; events {{}} http {{ access_log off; {scratch} server {{ {server} }} }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), with_keys(&config)).unwrap();
        let process = Process::start(
            Command::new("/usr/sbin/nginx")
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(folder.path()),
        );
        // Printed once the sockets are open.
        process.wait_for(&["getrlimit"]);
        Self { _port: port, _process: process, _folder: folder }
    }
}
