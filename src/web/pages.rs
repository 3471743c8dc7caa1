//! The gateway's own responses. Each is self-contained, under a strict policy, and never cached.

use askama::Template;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION, PRAGMA, REFERRER_POLICY,
    WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, StatusCode};
use url::Url;

use super::Answer;
use super::context::RequestContext;
use super::paths::LOGIN_PATH;
use crate::config::{Branding, Config};
use crate::crypto::digest::fingerprint;
use crate::identity::Identity;
use crate::net::{Response, full};
use crate::refusal::{Code, Refusal};

const STYLE: &str = include_str!("templates/style.css");
/// A field called `submit` would hide the form's own method.
const SUBMIT_SCRIPT: &str = "HTMLFormElement.prototype.submit.call(document.forms[0])";
const FRAGMENT_SCRIPT: &str =
    "location.replace(document.getElementById('next').href + encodeURIComponent(location.hash))";
/// It goes on once the images have loaded, or have had their time.
const CLEAN_UP_SCRIPT: &str = "const t = setTimeout(go, 3000); onload = go; function go() { \
    clearTimeout(t); onload = null; document.forms[0].submit() }";
const HTML: &str = "text/html; charset=utf-8";

pub struct Link {
    pub text: String,
    pub url: String,
}

impl Link {
    /// Without a target, the chooser is shown even to a browser that has chosen before.
    pub fn log_in_again(config: &Config) -> Self {
        let logins = config.partners.sources().count() + usize::from(config.login.is_some());
        let url =
            if logins == 1 { format!("{LOGIN_PATH}?target=/") } else { LOGIN_PATH.to_owned() };
        Self { text: "Log in again".to_owned(), url }
    }
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Layout<'a> {
    title: &'a str,
    style: &'a str,
    branding: &'a Branding,
    content: String,
    script: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "notice.html")]
pub struct Notice<'a> {
    pub text: &'a str,
    pub link: Option<Link>,
}

#[derive(Template)]
#[template(path = "refused.html")]
struct Refused<'a> {
    code: Code,
    context: &'a RequestContext<'a>,
}

#[derive(Template)]
#[template(path = "password.html")]
pub struct PasswordForm<'a> {
    pub action: &'a str,
    pub username: &'a str,
    pub problem: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "chooser.html")]
pub struct Chooser {
    pub choices: Vec<Link>,
}

#[derive(Template)]
#[template(path = "logout.html")]
pub struct ConfirmLogout<'a> {
    pub action: &'a str,
    pub target: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "whoami.html")]
pub struct Whoami<'a> {
    pub identity: &'a Identity,
    pub logout: &'a str,
    pub advice: Vec<Advice>,
}

#[derive(serde::Serialize)]
pub struct Advice {
    pub text: String,
    /// Of configuration.
    pub lines: String,
}

#[derive(Template)]
#[template(path = "self_submitting.html")]
struct SelfSubmitting<'a> {
    action: &'a str,
    fields: Vec<(&'a str, String)>,
}

#[derive(Template)]
#[template(path = "carry_fragment.html")]
struct CarryFragment<'a> {
    url: &'a Url,
}

#[derive(Template)]
#[template(path = "sites_missed.html")]
pub struct SitesMissed<'a> {
    pub text: &'a str,
    pub sites: Vec<String>,
    pub link: Link,
}

#[derive(Template)]
#[template(path = "clean_up.html")]
struct CleanUp<'a> {
    urls: &'a [Url],
    action: &'a str,
    fields: Vec<(&'a str, String)>,
}

/// It decides who may frame a page.
enum Purpose {
    /// A frame could trick someone into answering.
    Ask,
    Tell,
    /// With the script that does it. Like a redirect, it has nothing to trick anyone with.
    PassOn(&'static str),
}

pub struct Pages {
    branding: Branding,
    style: String,
    policy: String,
}

impl Pages {
    pub fn new(branding: &Branding) -> Self {
        let style = format!("{STYLE}{}", branding.stylesheet);
        // No `form-action`: browsers apply it to the redirects after a form, which go to partners.
        let policy = format!(
            "default-src 'none'; base-uri 'none'; img-src data:; \
             font-src data:; style-src {}",
            hash_source(&style)
        );
        Self { branding: branding.clone(), style, policy }
    }

    pub fn show(&self, title: &str, content: &impl Template) -> Answer {
        self.render(title, content, Purpose::Tell)
    }

    pub fn ask(&self, title: &str, content: &impl Template) -> Answer {
        self.render(title, content, Purpose::Ask)
    }

    pub fn self_submitting(&self, action: &str, fields: Vec<(&str, String)>) -> Answer {
        self.render(
            "One moment",
            &SelfSubmitting { action, fields },
            Purpose::PassOn(SUBMIT_SCRIPT),
        )
    }

    /// Loads `urls` as images, as WS-Federation's sign-out does, and then posts the form.
    pub fn clean_up(&self, urls: &[Url], action: &str, fields: Vec<(&str, String)>) -> Answer {
        let mut page = self.render(
            "Logging you out",
            &CleanUp { urls, action, fields },
            Purpose::PassOn(CLEAN_UP_SCRIPT),
        )?;
        let policy = self.policy.replace("img-src data:", "img-src data: https: http:");
        let policy = format!("{policy}; script-src {}", hash_source(CLEAN_UP_SCRIPT));
        page.headers_mut().insert(CONTENT_SECURITY_POLICY, header_value(&policy)?);
        Ok(page)
    }

    /// Goes on to `url`, with the page's own #fragment added to its last parameter.
    pub fn carry_fragment(&self, url: &Url) -> Answer {
        self.render("One moment", &CarryFragment { url }, Purpose::PassOn(FRAGMENT_SCRIPT))
    }

    pub fn refused(&self, refusal: &Refusal, context: &RequestContext) -> Response {
        let code = refusal.code;
        let status =
            StatusCode::from_u16(code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let title = match code.status() {
            404 => "Not found",
            500.. => "This is not working right now",
            _ if code == Code::AccessDenied => "Access denied",
            _ => "This request was refused",
        };
        let mut page = self
            .show(title, &Refused { code, context })
            .unwrap_or_else(|_| respond(status, "text/plain", code.message()));
        *page.status_mut() = status;
        page
    }

    fn render(&self, title: &str, content: &impl Template, purpose: Purpose) -> Answer {
        let (script, directive) = match purpose {
            Purpose::Ask => (None, "frame-ancestors 'none'".to_owned()),
            Purpose::Tell => (None, "frame-ancestors 'self'".to_owned()),
            Purpose::PassOn(script) => {
                (Some(script), format!("script-src {}", hash_source(script)))
            }
        };
        let html = content.render().and_then(|content| {
            Layout { title, style: &self.style, branding: &self.branding, content, script }.render()
        });
        let mut response =
            respond(StatusCode::OK, HTML, html.map_err(|error| Code::Internal.because(error))?);
        let policy = format!("{}; {directive}", self.policy);
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, header_value(&policy)?);
        Ok(response)
    }
}

fn hash_source(text: &str) -> String {
    format!("'sha256-{}'", fingerprint(text))
}

pub fn redirect(url: &Url) -> Answer {
    let mut response = respond(StatusCode::FOUND, HTML, "");
    response.headers_mut().insert(LOCATION, header_value(url.as_str())?);
    Ok(response)
}

pub fn json(value: &serde_json::Value) -> Response {
    respond(StatusCode::OK, "application/json", format!("{value}\n"))
}

pub fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<bytes::Bytes>,
) -> Response {
    let mut response = Response::new(full(body));
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (PRAGMA, "no-cache"),
        (CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Hides an artifact in our URL, yet leaves the Origin header that CSRF checks need.
        (REFERRER_POLICY, "strict-origin"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn header_value(text: &str) -> Result<HeaderValue, Refusal> {
    HeaderValue::from_str(text).map_err(|error| Code::Internal.because(error))
}

/// For scripts, images and WebSockets, which could only fail on a redirect to a login page.
pub fn unauthorized(login_url: &str) -> Response {
    let mut response = json(&serde_json::json!({ "login_url": login_url }));
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    for (name, text) in [
        (LOCATION, login_url.to_owned()),
        (WWW_AUTHENTICATE, format!("SAML login_url=\"{login_url}\"")),
    ] {
        response.headers_mut().extend(HeaderValue::try_from(text).map(|value| (name, value)));
    }
    response
}
