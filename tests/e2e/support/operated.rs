//! A gateway as an operator runs it: with an admin listener, and people logging in all the time.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::*;

/// Nodes of a cluster share their public URL, whatever port each listens on.
pub const PUBLIC_URL: &str = "http://sso.test";
const POST_PATH: &str = "/amserver/SAMLPOSTProfileServlet";
const NODE: &str = "
[server]
listen = '127.0.0.1:$PORT'
admin_listen = '127.0.0.1:$ADMIN'
public_url = 'http://sso.test'
workers = 2
$EXTRA
[login]
users = 'users.toml'
[[partner]]
name = 'burns'
issuer = 'burns.example.org'
certs = ['$CERT(burns)']
[partner.source]
[[app]]
name = 'wiki'
url = 'http://sso.test/'
upstream = '$UPSTREAM'
login = ['burns']
headers = { X-Remote-User = '{account}' }
";

pub struct Node {
    pub gateway: Gateway,
    pub app: Mock,
    admin: Port,
}

impl Node {
    /// `extra` follows the keys of `[server]`.
    pub fn start(extra: &str) -> Self {
        let (app, admin) = (Mock::start(), Port::reserve());
        let config = NODE
            .replace("$EXTRA", extra)
            .replace("$UPSTREAM", &app.url())
            .replace("$ADMIN", &admin.number.to_string());
        Self { gateway: Gateway::start(&config), app, admin }
    }

    pub fn admin(&self, path: &str) -> Message {
        Browser::default().get(&format!("{}{path}", self.admin.url()))
    }

    pub fn wait_until_ready(&self, is_ready: bool) {
        eventually("readiness changes", || (self.admin("/readyz").status() == 200) == is_ready);
    }

    pub fn present(&self, login: &str) -> Message {
        present(self.gateway.port(), login).unwrap()
    }

    pub fn log_in(&self, name: &str) -> String {
        session_cookie(&self.present(&signed_login(name))).unwrap()
    }

    pub fn get(&self, path: &str, cookie: &str) -> Message {
        exchange(
            self.gateway.port(),
            format!("GET {path} HTTP/1.1\r\nHost: sso.test\r\nCookie: {cookie}\r\n\r\n"),
        )
    }

    pub fn lets_in(&self, cookie: &str) -> bool {
        self.get("/", cookie).text() == "app"
    }

    pub fn sessions(&self, arguments: &str) -> Finished {
        run(self.gateway.setup.command().arg("sessions").args(arguments.split(' ')), "")
    }

    /// Whether the metrics have a dependency of this kind at 0. `/readyz` must agree, and stay 200.
    #[track_caller]
    pub fn reports_failing(&self, kind: &str) -> bool {
        let metrics = self.admin("/metrics").text();
        let series = format!("samlgate_dependency_up{{kind=\"{kind}\"");
        let is_failing =
            metrics.lines().any(|line| line.starts_with(&series) && line.ends_with(" 0"));
        let readiness = self.admin("/readyz");
        assert_eq!(readiness.status(), 200);
        assert_eq!(readiness.text().contains(&format!("call to {kind} ")), is_failing);
        is_failing
    }
}

/// The form of a Browser/POST login, good for ten minutes.
pub fn signed_login(name: &str) -> String {
    signed_login_with(name, |xml| xml)
}

pub fn signed_login_with(name: &str, adjust: impl Fn(String) -> String) -> String {
    let assertion = adjust(swap(&assertion_valid(name, -60, 600), ARTIFACT_METHOD, BEARER_METHOD));
    let signed =
        sign(&response(&format!("Recipient=\"{PUBLIC_URL}{POST_PATH}\""), &assertion), "burns");
    format!("TARGET=%2F&SAMLResponse={}", encode(&base64(signed)))
}

/// `None` if the gateway went away before it answered.
pub fn present(port: u16, login: &str) -> Option<Message> {
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", port)).ok()?;
    let head = format!(
        "POST {POST_PATH} HTTP/1.1\r\nHost: sso.test\r\n{FORM_TYPE}\r\nContent-Length: {}",
        login.len()
    );
    std::io::Write::write_all(&mut stream, format!("{head}\r\n\r\n{login}").as_bytes()).ok()?;
    Wire::new(stream).message()
}

pub fn session_cookie(answer: &Message) -> Option<String> {
    let cookie = answer.all("Set-Cookie").into_iter().find(|cookie| !cookie.contains("Max-Age"))?;
    cookie.split(';').next().map(str::to_owned)
}

/// Runs `work` while four clients repeat `request`. `work` is given a way to wait for a few more.
pub fn under_load(request: impl Fn() + Sync, work: impl FnOnce(&dyn Fn())) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (is_over, done) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let _stop = Stop(&is_over);
        for _ in 0..4 {
            scope.spawn(|| {
                let _stop = Stop(&is_over);
                while !is_over.load(SeqCst) && done.fetch_add(1, SeqCst) < 200_000 {
                    request();
                }
            });
        }
        work(&|| {
            let before = done.load(SeqCst);
            eventually("more requests are made", || {
                done.load(SeqCst) > before + 8 || is_over.load(SeqCst)
            });
        });
    });
}
