//! What an app shows to someone who is not logged in.

use std::collections::BTreeSet;

use http::StatusCode;
use http::header::{LOCATION, WWW_AUTHENTICATE};
use regex::bytes::Regex;
use url::Url;

use super::connection::DirectConnection;
use super::guess::{cookie_pattern, folder_of, lasting_part, login_fields};
use crate::config::{LoginFields, UpstreamHost};
use crate::delivery::form_login::browser::{AppBrowser, AppConnection, Visit};
use crate::delivery::form_login::page::{FieldKind, may_have_password_field};
use crate::delivery::form_login::words::means_login;
use crate::refusal::{Code, Refusal};
use crate::web::fetch;

const MAX_LOGIN_LINKS: usize = 4;

pub struct Findings {
    pub connection: DirectConnection,
    /// The app's path at the upstream, with a final slash.
    pub folder: String,
    pub form: Option<FoundForm>,
    /// The schemes of its `WWW-Authenticate`, in lower case.
    pub challenges: BTreeSet<String>,
    pub cookies: BTreeSet<String>,
    pub has_logged_in: bool,
    /// As the upstream has it.
    pub logout: Option<String>,
    /// Of its links.
    pub absolute_paths: BTreeSet<String>,
    pub has_upstream_links: bool,
    /// What no setting follows from.
    pub remarks: Vec<String>,
}

pub struct FoundForm {
    pub page: String,
    pub fields: LoginFields,
}

impl Findings {
    /// For an app that has not been looked at.
    pub fn none(connection: DirectConnection) -> Self {
        Self {
            folder: folder_of(connection.start.path()),
            connection,
            form: None,
            challenges: BTreeSet::new(),
            cookies: BTreeSet::new(),
            has_logged_in: false,
            logout: None,
            absolute_paths: BTreeSet::new(),
            has_upstream_links: false,
            remarks: Vec::new(),
        }
    }

    /// Sends only GET requests: for the first page, and for links that look like a login.
    pub async fn gather(mut connection: DirectConnection) -> Result<Self, Refusal> {
        connection.host = accepted_host(&connection).await?;
        if let Some(start) = start_under_public_prefix(&connection).await {
            connection.start = start;
        }
        let mut found = Self::none(connection.clone());
        let mut browser = AppBrowser::new(&connection);
        let first = browser.open(&connection.start).await?;
        found.read(&browser, &first);
        found.widen_to(&first.url);
        found.read_form(&browser, &first);
        if let Some(location) = first.response.headers().get(LOCATION) {
            found.remarks.push(format!(
                "It redirects to {}, which was not called. If that is its own name, use it as \
                 the public URL or the upstream.",
                String::from_utf8_lossy(location.as_bytes())
            ));
        } else if !is_served(&first) {
            found.remarks.push(format!(
                "{} answers HTTP {}.",
                first.url.path(),
                first.response.status()
            ));
        }

        let links = first
            .page
            .links
            .iter()
            .filter(|link| means_login(&link.text) || means_login(&link.href));
        let targets: Vec<_> =
            links.filter_map(|link| browser.link_target(&first, &link.href)).collect();
        for target in targets.iter().take(MAX_LOGIN_LINKS) {
            if found.form.is_some() || !found.challenges.is_empty() {
                break;
            }
            let visit = browser.open(target).await?;
            found.read(&browser, &visit);
            found.read_form(&browser, &visit);
        }
        Ok(found)
    }

    pub fn read(&mut self, browser: &AppBrowser<DirectConnection>, visit: &Visit) {
        self.cookies.extend(browser.jar.pairs().map(|(name, _)| cookie_pattern(name)));
        for line in visit.response.headers().get_all(WWW_AUTHENTICATE) {
            let line = String::from_utf8_lossy(line.as_bytes()).to_lowercase();
            let first_words = line.split(',').filter_map(|part| part.split_whitespace().next());
            self.challenges
                .extend(first_words.filter(|word| !word.contains(['=', '"'])).map(str::to_owned));
        }
        self.absolute_paths.extend(
            absolute_paths(visit)
                .into_iter()
                .map(|path| String::from_utf8_lossy(path).into_owned()),
        );
        let upstream = format!("//{}", self.connection.start.authority());
        self.has_upstream_links |=
            memchr::memmem::find(visit.response.body(), upstream.as_bytes()).is_some();
    }

    /// The app reaches at least as far up as its own redirects and its login do.
    pub fn widen_to(&mut self, url: &Url) {
        while !url.path().starts_with(&self.folder) && self.folder.len() > 1 {
            self.folder.pop();
            self.folder.truncate(self.folder.rfind('/').map_or(0, |slash| slash + 1));
        }
    }

    fn read_form(&mut self, browser: &AppBrowser<DirectConnection>, visit: &Visit) {
        let path = visit.url.path();
        let Some((form, fields)) =
            visit.page.forms.iter().find_map(|form| Some((form, login_fields(form)?)))
        else {
            if may_have_password_field(visit.response.body()) {
                self.remarks.push(format!(
                    "{path} asks for a password, but has no form with a user name that \
                     form_login could fill in."
                ));
            }
            return;
        };
        let Some(action) = browser.link_target(visit, &form.action).filter(|_| form.is_posted)
        else {
            return self.remarks.push(format!(
                "The login form at {path} is not posted to this server, so form_login cannot \
                 fill it in."
            ));
        };
        let unknown = form.fields.iter().filter(|field| {
            field.kind == FieldKind::Text
                && field.value.is_empty()
                && !["", &fields.user].contains(&field.name.as_str())
        });
        self.remarks.extend(
            unknown.map(|field| {
                format!("The login form's field {:?} will be left empty.", field.name)
            }),
        );
        self.widen_to(&visit.url);
        self.widen_to(&action);
        self.form = Some(FoundForm { page: lasting_part(&visit.url), fields });
    }
}

fn is_served(visit: &Visit) -> bool {
    let status = visit.response.status();
    status.is_success()
        || status == StatusCode::UNAUTHORIZED
        || visit.page.forms.iter().any(|form| login_fields(form).is_some())
}

async fn accepted_host(connection: &DirectConnection) -> Result<UpstreamHost, Refusal> {
    match AppBrowser::new(connection).open(&connection.start).await {
        Ok(visit) if is_served(&visit) => return Ok(UpstreamHost::Public),
        Err(refusal) if refusal.code == Code::AppUnreachable => return Err(refusal),
        // An app that redirects to its own name does so without end.
        Ok(_) | Err(_) => {}
    }
    let mut internal = connection.clone();
    internal.host = UpstreamHost::Internal;
    let visit = AppBrowser::new(&internal).open(&internal.start).await;
    Ok(if visit.is_ok_and(|visit| is_served(&visit)) {
        UpstreamHost::Internal
    } else {
        UpstreamHost::Public
    })
}

/// An upstream given with no path may have the app under the same prefix as the public URL.
async fn start_under_public_prefix(connection: &DirectConnection) -> Option<Url> {
    let prefix = connection.public.path();
    if connection.root().path() != "/" || prefix == "/" {
        return None;
    }
    let start = connection.start.join(prefix).ok()?;
    let visit = AppBrowser::new(connection).open(&start).await.ok()?;
    let stays_there = visit.url.path().starts_with(prefix)
        && absolute_paths(&visit).iter().all(|path| path.starts_with(prefix.as_bytes()));
    (is_served(&visit) && stays_there).then_some(start)
}

fn absolute_paths(visit: &Visit) -> Vec<&[u8]> {
    let is_html =
        fetch::text(visit.response.headers(), http::header::CONTENT_TYPE).contains("html");
    let pattern =
        Regex::new(r#"(?i-u)\s(?:href|src|action)\s*=\s*["']?(/(?:[^/"'\s>][^"'\s>]*)?)["'\s>]"#);
    let Some(pattern) = pattern.ok().filter(|_| is_html) else { return Vec::new() };
    pattern
        .captures_iter(visit.response.body())
        .filter_map(|found| Some(found.get(1)?.as_bytes()))
        .collect()
}
