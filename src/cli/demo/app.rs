//! The demo's "legacy" apps. Two believe the headers that they are sent, and one has a login form.

use askama::Template;
use dashmap::DashMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, StatusCode};

use crate::net::{Connection, Handler, Request, Response, full, read_body};

const IDENTITY_HEADERS: [&str; 3] = ["X-Remote-User", "X-Email", "X-Membership"];

const ARRIVAL_PATH: &str = "/club/welcome";
const ARCHIVE_PASSWORD: &str = "the archive's own";
const NOT_FOUND: &str = "<title>Not found</title>No such page. <a href=\"/\">Go to the portal</a>";

pub struct Apps {
    pub source_url: String,
    pub gateway_url: String,
    /// The last one that was posted, by user.
    pub assertions: DashMap<String, String>,
}

#[derive(Template)]
#[template(path = "portal.html")]
struct Portal<'a> {
    apps: &'a Apps,
    user: String,
}

#[derive(Template)]
#[template(path = "club.html")]
struct Club<'a> {
    apps: &'a Apps,
    user: String,
    level: String,
    is_lounge: bool,
    headers: [(&'a str, String); 3],
    assertion: Option<String>,
}

#[derive(Template)]
#[template(path = "archive.html")]
struct Archive<'a> {
    apps: &'a Apps,
    user: Option<String>,
}

impl Handler for Apps {
    async fn handle(&self, request: Request, _: &Connection) -> Response {
        let (head, body) = request.into_parts();
        let header = |name| {
            head.headers
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
                .to_owned()
        };
        let path = head.uri.path();
        let user = header("X-Remote-User");
        let mut new_cookie = None;
        let page = if path == "/" {
            Portal { apps: self, user }.render().ok()
        } else if path.starts_with("/archive") {
            let posted = posted_login(&read_body(body, 1 << 20).await.unwrap_or_default());
            new_cookie = posted.as_ref().and_then(|name| {
                HeaderValue::try_from(format!("archive={name}; Path=/archive/")).ok()
            });
            let known = header("Cookie")
                .split("; ")
                .find_map(|pair| pair.strip_prefix("archive="))
                .map(str::to_owned);
            Archive { apps: self, user: posted.or(known) }.render().ok()
        } else if path.starts_with("/club") {
            let form = read_body(body, 1 << 20).await.unwrap_or_default();
            if let Some(assertion) = posted_assertion(&form) {
                // Back cannot return to the answer to a POST.
                self.assertions.insert(user, assertion);
                return http::Response::builder()
                    .status(StatusCode::SEE_OTHER)
                    .header(LOCATION, ARRIVAL_PATH)
                    .body(full(""))
                    .unwrap_or_default();
            }
            let assertion = self
                .assertions
                .get(&user)
                .filter(|_| path == ARRIVAL_PATH)
                .map(|known| known.clone());
            let club = Club {
                apps: self,
                user,
                level: header("X-Membership"),
                is_lounge: path.starts_with("/club/lounge"),
                headers: IDENTITY_HEADERS.map(|name| (name, header(name))),
                assertion,
            };
            club.render().ok()
        } else {
            None
        };
        let status = if page.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
        let mut response = Response::new(full(page.unwrap_or_else(|| NOT_FOUND.to_owned())));
        *response.status_mut() = status;
        response.headers_mut().extend(new_cookie.map(|cookie| (http::header::SET_COOKIE, cookie)));
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}

/// The name, if the password is right.
fn posted_login(form: &[u8]) -> Option<String> {
    let field = |wanted| {
        form_urlencoded::parse(form).find(|(name, _)| name == wanted).map(|(_, value)| value)
    };
    (field("secret")? == ARCHIVE_PASSWORD).then_some(field("login")?.into_owned())
}

/// Decodes once more after the form parser, as such apps do, and breaks lines for reading.
fn posted_assertion(form: &[u8]) -> Option<String> {
    let (_, once) = form_urlencoded::parse(form).find(|(name, _)| name == "ASSERTION")?;
    let (xml, _) = form_urlencoded::parse(once.as_bytes()).next()?;
    Some(xml.replace("><", ">\n<").replace(">\n</", "></"))
}
