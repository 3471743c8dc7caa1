//! The binary under test.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{Browser, Finished, Message, Port, Process, assert_contains, between, run, with_keys};

pub const SERVER: &str = "[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = '$URL'\nworkers = 1\n";

pub fn samlgate(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_samlgate"));
    command.current_dir(folder);
    command
}

/// A folder with a users file and a port, ready for a configuration.
pub struct Setup {
    pub folder: TempDir,
    pub port: Port,
    pub url: String,
}

impl Setup {
    /// Users alice (gold) and bob (bronze) both have the password `wonderland`.
    pub fn new() -> Self {
        static HASH: LazyLock<String> = LazyLock::new(|| {
            run(samlgate(Path::new("/")).arg("hash-password"), "wonderland\n")
                .success()
                .trim()
                .to_owned()
        });
        let port = Port::reserve();
        let setup = Self { folder: TempDir::new().unwrap(), url: port.url(), port };
        let user = |name, level| {
            format!(
                "[[user]]\nname = '{name}'\npassword = '{}'\n\
                     attributes = {{ mail = ['{name}@example.org'], level = ['{level}'], groups = ['staff', '{level}'] }}\n",
                *HASH
            )
        };
        setup.write("users.toml", user("alice", "gold") + &user("bob", "bronze"));
        setup
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    /// Fills in `$PORT`, `$URL` and keys. Without a `[server]` table, the text follows [`SERVER`].
    pub fn configure(&self, text: &str) {
        let text =
            if text.contains("[server]") { text.to_owned() } else { format!("{SERVER}{text}") };
        self.write(
            "gateway.toml",
            with_keys(&text)
                .replace("$PORT", &self.port.number.to_string())
                .replace("$URL", &self.url),
        );
    }

    pub fn command(&self) -> Command {
        samlgate(self.folder.path())
    }

    pub fn serve(self, config: &str) -> Gateway {
        self.configure(config);
        Gateway { process: self.launch(), setup: self }
    }

    pub fn launch(&self) -> Process {
        let process = Process::start(self.command().arg("serve"));
        process.wait_for(&["listening"]);
        process
    }
}

pub struct Gateway {
    pub process: Process,
    pub setup: Setup,
}

impl Gateway {
    pub fn start(config: &str) -> Self {
        Setup::new().serve(config)
    }

    /// Kills it without warning, and starts it again.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = self.setup.launch();
    }

    /// A second node with the same configuration, on a port of its own.
    pub fn twin(&self) -> Self {
        let listen = format!("listen = '127.0.0.1:{}'", self.port());
        Self::start(&super::swap(
            &self.setup.read("gateway.toml"),
            &listen,
            "listen = '127.0.0.1:$PORT'",
        ))
    }

    pub fn port(&self) -> u16 {
        self.setup.port.number
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.setup.url)
    }

    /// A browser in which `user` has logged in with a password.
    pub fn log_in(&self, user: &str) -> Browser {
        let mut browser = Browser::default();
        let response = self.try_password(&mut browser, user, "wonderland");
        assert_eq!(response.status(), 302, "{}", response.text());
        browser
    }

    pub fn try_password(&self, browser: &mut Browser, user: &str, password: &str) -> Message {
        browser.post(&self.at("/_sso/login"), &[("username", user), ("password", password)])
    }

    pub fn whoami(&self, browser: &mut Browser) -> serde_json::Value {
        serde_json::from_slice(
            &browser.send("GET", &self.at("/_sso/whoami"), &["Accept: application/json"], "").body,
        )
        .unwrap()
    }

    /// The page names `code` and opens no session; the log line with its reference gives `cause`.
    #[track_caller]
    pub fn assert_refused(&self, page: &Message, code: &str, cause: &str) {
        let text = page.text();
        assert!(page.status() >= 400, "expected {code}, got {}", page.start);
        let line = self.process.wait_for(&["refused", between(&text, "reference <code>", "<")]);
        assert_contains(&line, &format!("code=\"{code}\""));
        assert_contains(&line.replace("\\\"", "\""), cause);
        assert_contains(&text, &format!("<code>{code}</code>"));
        assert!(
            page.all("Set-Cookie").iter().all(|cookie| cookie.contains("Max-Age")),
            "{:?}",
            page.headers
        );
        assert_eq!(page.header("Cache-Control"), Some("no-store"));
        assert_contains(page.header("Content-Security-Policy").unwrap(), "default-src 'none'");
    }

    /// Runs a subcommand in its folder. `line` is split at spaces.
    pub fn run(&self, line: &str) -> Finished {
        run(self.setup.command().args(line.split(' ')), "")
    }

    /// Returns what the log says of the reload.
    pub fn reload(&self, edit: impl Fn(&str) -> String) -> String {
        let earlier = self.process.output().lines().filter(|line| line.contains(" reload")).count();
        self.setup.write("gateway.toml", with_keys(&edit(&self.setup.read("gateway.toml"))));
        self.process.signal("HUP");
        self.process.wait_for_nth(earlier, &[" reload"])
    }
}
