//! Debian's redis-server, in each of its roles.

use std::process::Command;

use tempfile::TempDir;

use super::{Port, Process, run, with_keys};

pub struct Redis {
    pub port: Port,
    pub process: Process,
    folder: TempDir,
}

impl Redis {
    /// `settings` are lines of redis.conf, with `$PORT` and keys filled in.
    pub fn start(settings: &str) -> Self {
        let (port, folder) = (Port::reserve(), TempDir::new().unwrap());
        let text = with_keys(&format!("bind 127.0.0.1\nport $PORT\n{settings}\n"));
        std::fs::write(
            folder.path().join("redis.conf"),
            text.replace("$PORT", &port.number.to_string()),
        )
        .unwrap();
        Self { process: Self::launch(&folder, &port), port, folder }
    }

    pub fn stop(&mut self) {
        self.process.kill();
    }

    pub fn start_again(&mut self) {
        self.process = Self::launch(&self.folder, &self.port);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port.number)
    }

    pub fn ask(&self, command: &str) -> String {
        run(
            Command::new("redis-cli")
                .args(["-p", &self.port.number.to_string()])
                .args(command.split(' ')),
            "",
        )
        .success()
    }

    fn launch(folder: &TempDir, port: &Port) -> Process {
        let is_sentinel = std::fs::read_to_string(folder.path().join("redis.conf"))
            .unwrap()
            .contains("sentinel ");
        let mut command = Command::new("redis-server");
        let process = Process::start(
            command.current_dir(folder).arg("redis.conf").args(is_sentinel.then_some("--sentinel")),
        );
        port.wait_until_open();
        process
    }
}
