//! Headless Chromium, driven through chromedriver.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use super::{Browser, PATIENCE, Port, Process, unbase64};

pub struct Chromium {
    session: String,
    _driver: Process,
    _port: Port,
    _turn: MutexGuard<'static, ()>,
}

impl Chromium {
    pub fn start() -> Self {
        Self::with_preferences(json!({}))
    }

    /// Every `*.test` name leads to loopback, and no other name leads anywhere.
    pub fn with_preferences(preferences: Value) -> Self {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let port = Port::reserve();
        let driver =
            Process::start(Command::new("chromedriver").arg(format!("--port={}", port.number)));
        driver.wait_for(&["started successfully"]);
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server --disable-dev-shm-usage \
                     --disable-background-networking --disable-component-update --disable-sync --window-size=1000,860";
        let mut arguments: Vec<_> = flags.split(' ').collect();
        arguments.push("--host-resolver-rules=MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        if std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0) {
            arguments.push("--no-sandbox");
        }
        let capabilities = json!({ "capabilities": { "alwaysMatch": {
            "acceptInsecureCerts": true,
            "timeouts": { "implicit": PATIENCE.as_millis() / 2 },
            "goog:chromeOptions": { "args": arguments, "prefs": preferences },
        }}});
        let sessions = format!("{}/session", port.url());
        let created = call("POST", &sessions, &capabilities).unwrap();
        Self {
            session: format!("{sessions}/{}", created["sessionId"].as_str().unwrap()),
            _driver: driver,
            _port: port,
            _turn: turn,
        }
    }

    #[track_caller]
    pub fn command(&self, method: &str, path: &str, body: Value) -> Value {
        call(method, &format!("{}{path}", self.session), &body).unwrap_or_else(|error| {
            let page = call("GET", &format!("{}/source", self.session), &Value::Null);
            panic!("{path} {body}: {}\n{page:?}", error["message"])
        })
    }

    pub fn open(&self, url: &str) {
        self.command("POST", "/url", json!({ "url": url }));
    }

    pub fn url(&self) -> String {
        self.command("GET", "/url", Value::Null).as_str().unwrap().to_owned()
    }

    /// Waits until the page shows `words`, and returns all its text.
    #[track_caller]
    pub fn wait_for(&self, words: &str) -> String {
        let body = self.find("xpath", &format!("//body[contains(., \"{words}\")]"));
        self.command("GET", &format!("{body}/text"), Value::Null).as_str().unwrap().to_owned()
    }

    /// Runs a script in the page, until it calls `done` with a result.
    pub fn run(&self, script: &str) -> Value {
        self.command(
            "POST",
            "/execute/async",
            json!({ "script": format!("const done = arguments[0]; {script}"), "args": [] }),
        )
    }

    /// Waits until the page has such an element.
    pub fn find_css(&self, selector: &str) {
        self.find("css selector", selector);
    }

    pub fn click(&self, selector: &str) {
        self.command("POST", &format!("{}/click", self.find("css selector", selector)), json!({}));
    }

    pub fn type_into(&self, selector: &str, text: &str) {
        self.command(
            "POST",
            &format!("{}/value", self.find("css selector", selector)),
            json!({ "text": text }),
        );
    }

    pub fn log_in(&self, user: &str, password: &str) {
        self.type_into("[name=username]", user);
        self.type_into("[name=password]", password);
        self.click("button[type=submit]");
    }

    /// Saves a picture under `target/tmp/screenshots`.
    pub fn screenshot(&self, name: &str) {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        std::fs::create_dir_all(&folder).unwrap();
        let picture = unbase64(self.command("GET", "/screenshot", Value::Null).as_str().unwrap());
        std::fs::write(folder.join(format!("{name}.png")), picture).unwrap();
    }

    #[track_caller]
    fn find(&self, using: &str, value: &str) -> String {
        let query = json!({ "using": using, "value": value });
        // A page that navigates away in mid-search aborts it.
        let found = (0..10).map(|_| call("POST", &format!("{}/element", self.session), &query));
        let found = found.take_while(|result| !matches!(result, Err(error) if error["message"].to_string().contains("Unable to locate"))).flatten().next();
        let Some(found) = found else {
            panic!("no {value} at {}: {}", self.url(), self.command("GET", "/source", Value::Null))
        };
        format!(
            "/element/{}",
            found.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        )
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = call("DELETE", &self.session, &Value::Null);
    }
}

fn call(method: &str, url: &str, body: &Value) -> Result<Value, Value> {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let response = Browser::default().send(method, url, &["Content-Type: application/json"], body);
    let value = serde_json::from_slice::<Value>(&response.body).unwrap()["value"].take();
    if response.status() == 200 { Ok(value) } else { Err(value) }
}
