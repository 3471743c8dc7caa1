//! An app with a login form of its own, in Latin-1 and with a CSRF token, that counts wrong passwords.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use super::*;

pub const FORM_LOGIN: &str = "logout = ['/leave']\n[app.form_login]\npage = \
    '/enter'\nuser_field = 'who'\npassword_field = 'word'";
pub const APP_PASSWORD: &str = "grün & blau";

pub struct FormApp {
    pub mock: Mock,
    state: Arc<Mutex<FormAppState>>,
}

pub struct FormAppState {
    /// As it is posted.
    pub password: &'static str,
    pub sessions: HashMap<String, String>,
    pub logins: usize,
    pub failures: usize,
    /// Strangers may read it, and a failed login leads to a page with no form.
    pub is_public: bool,
    /// In place of the answer to a login.
    pub fault: Option<String>,
    next_id: usize,
}

impl FormApp {
    pub fn start() -> Self {
        let state = FormAppState {
            password: "gr%FCn+%26+blau",
            sessions: HashMap::new(),
            logins: 0,
            failures: 0,
            is_public: false,
            fault: None,
            next_id: 0,
        };
        let app = Self { mock: Mock::start(), state: Arc::new(Mutex::new(state)) };
        let state = Arc::clone(&app.state);
        app.mock.answer(move |request| state.lock().unwrap().answer(request));
        app
    }

    pub fn state(&self) -> MutexGuard<'_, FormAppState> {
        self.state.lock().unwrap()
    }
}

impl FormAppState {
    fn answer(&mut self, request: &Message) -> String {
        const HTML: &str = "Content-Type: text/html; charset=iso-8859-1";
        let cookies = request.header("Cookie").unwrap_or_default();
        let id = cookies.split("; ").find_map(|pair| pair.strip_prefix("sid=")).unwrap_or_default();
        self.next_id += 1;
        let new_id = self.next_id;
        let new_cookie = format!("Set-Cookie: sid={new_id}; Path=/");
        if request.start.starts_with("POST /enter") {
            if let Some(fault) = &self.fault {
                self.failures += 1;
                return fault.clone();
            }
            let body = request.text();
            let user = between(&body, "who=", "&");
            if body == format!("token=t%26{id}&who={user}&word={}&go=Enter", self.password) {
                self.logins += 1;
                self.sessions.insert(new_id.to_string(), user.to_owned());
                return reply("302 Found", &["Location: /", &new_cookie], "");
            }
            self.failures += 1;
            if self.is_public {
                return reply("302 Found", &["Location: /sorry"], "");
            }
        }
        if request.target() == "/leave" {
            self.sessions.remove(id);
        }
        match self.sessions.get(id) {
            Some(_) if request.target() == "/admin" => reply(
                "200 OK",
                &[HTML],
                "Admins: <form><input name=who><input type=password name=word>",
            ),
            Some(user) => reply(
                "200 OK",
                &[HTML],
                &format!("{user} at {} <a href='/leave'>Sign out</a>", request.target()),
            ),
            None if request.target().starts_with("/enter") || request.target() == "/in-place" => {
                let form = format!(
                    "<form method=post action=/enter><input type=submit name=search><input type=hidden name=token \
                     value='t&amp;{new_id}'><input name=who><input type=password \
                     name=word><input type=submit name=go value=Enter></form>"
                );
                reply("200 OK", &[HTML, &new_cookie], &form)
            }
            None if self.is_public => reply("200 OK", &[HTML], "for anyone"),
            None => reply("302 Found", &["Location: /enter"], ""),
        }
    }
}

/// Opens `path`, and answers the gateway's question for the person's own password.
#[track_caller]
pub fn give_password(
    gateway: &Gateway,
    browser: &mut Browser,
    path: &str,
    password: &str,
) -> Message {
    let page = visit(browser, &gateway.at(path)).text();
    let url = gateway.at("/_sso/passwords");
    let csrf = between(&page, "name=\"csrf\" value=\"", "\"");
    let answer = browser
        .post(&url, &[("csrf", csrf), ("target", &gateway.at(path)), ("password", password)]);
    answer.header("Location").map(|next| visit(browser, next)).unwrap_or(answer)
}

/// Follows redirects, and submits no form.
pub fn visit(browser: &mut Browser, url: &str) -> Message {
    let mut url = url::Url::parse(url).unwrap();
    for _ in 0..5 {
        let answer = browser.get(url.as_str());
        let Some(location) = answer.header("Location") else { return answer };
        url = url.join(location).unwrap();
    }
    panic!("no final page; the last was {url}");
}
