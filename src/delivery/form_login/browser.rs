//! Goes through an app's login as a browser without scripts would. `samlgate probe` uses it too.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, LOCATION, ORIGIN, REFERER};
use http::{HeaderMap, Method};
use jiff::Timestamp;
use url::{Position, Url};

use super::page::{HtmlForm, Page};
use super::words::means_logout;
use crate::config::LoginFields;
use crate::net::{Request, full};
use crate::offload::{Work, offload_if_large};
use crate::proxy::CookieJar;
use crate::refusal::{Code, Refusal};
use crate::web::fetch;

const MAX_REDIRECTS: usize = 8;
pub const MAX_PAGE_BYTES: usize = 2 << 20;

/// The way to an app. Nothing outside it is ever called.
pub trait AppConnection {
    /// The app's first page.
    fn root(&self) -> &Url;

    /// Where a link leads, if that is within the app.
    fn resolve(&self, base: &Url, link: &str) -> Option<Url>;

    /// The request's target is the path and query of a URL from the two above. The answer's
    /// `Location` is ready to be joined to that URL.
    fn send(
        &self,
        request: Request,
    ) -> impl Future<Output = Result<http::Response<Bytes>, Refusal>> + Send;

    fn contains(&self, url: &Url) -> bool;
}

pub struct AppBrowser<'c, C> {
    pub connection: &'c C,
    pub jar: CookieJar,
}

/// Where a request and its redirects ended.
pub struct Visit {
    pub url: Url,
    pub response: http::Response<Bytes>,
    pub page: Page,
    pub was_redirected: bool,
}

pub enum LoginOutcome {
    /// With the page that the form led to.
    Accepted(Box<Visit>),
    Rejected,
}

impl<'c, C: AppConnection> AppBrowser<'c, C> {
    pub fn new(connection: &'c C) -> Self {
        Self { connection, jar: CookieJar::default() }
    }

    pub async fn open(&mut self, url: &Url) -> Result<Visit, Refusal> {
        self.follow(url.clone(), None).await
    }

    pub async fn submit(
        &mut self,
        from: &Visit,
        form: &HtmlForm,
        filled: &[(&str, &str)],
    ) -> Result<Visit, Refusal> {
        let action = self.link_target(from, &form.action).ok_or_else(|| {
            Code::AppLoginFailed.because(format!(
                "the form at {} goes to {:?}, which is outside the app",
                from.url.path(),
                form.action
            ))
        })?;
        self.follow(action, Some((&from.url, form.encode(filled, &from.page)))).await
    }

    pub fn link_target(&self, from: &Visit, link: &str) -> Option<Url> {
        let base = from
            .page
            .base
            .as_ref()
            .filter(|_| !link.is_empty())
            .and_then(|base| self.connection.resolve(&from.url, base));
        self.connection.resolve(base.as_ref().unwrap_or(&from.url), link.trim())
    }

    /// Posts the password once.
    pub async fn log_in(
        &mut self,
        page: &Url,
        names: &LoginFields,
        user: &str,
        password: &str,
    ) -> Result<LoginOutcome, Refusal> {
        let start = self.open(page).await?;
        let form = start.page.login_form(names).ok_or_else(|| {
            Code::AppLoginFailed.because(format!(
                "{} answers HTTP {}, and has no form in which {:?} and {:?} can be filled in",
                start.url.path(),
                start.response.status(),
                names.user,
                names.password
            ))
        })?;
        // From here on the app may have counted an attempt, whatever goes wrong.
        let landing =
            self.submit(&start, form, &[(&names.user, user), (&names.password, password)]).await;
        let landing = landing.map_err(|refusal| Code::AppLoginFailed.because(refusal.cause))?;
        check_conclusive(&landing)?;
        let is_refused = landing.response.status().is_client_error() && !landing.was_redirected;
        if is_refused
            || landing.page.login_form(names).is_some()
            || !self.is_logged_in(page, &landing, names).await?
        {
            return Ok(LoginOutcome::Rejected);
        }
        Ok(LoginOutcome::Accepted(Box::new(landing)))
    }

    /// An error page need not have the form, and some apps show theirs even to those who are
    /// logged in. So it takes a page that shows the form only to strangers, or a way to log out.
    async fn is_logged_in(
        &mut self,
        page: &Url,
        landing: &Visit,
        names: &LoginFields,
    ) -> Result<bool, Refusal> {
        let again = self.open(page).await?;
        check_conclusive(&again)?;
        if again.page.login_form(names).is_none() {
            return Ok(true);
        }
        let root = self.open(self.connection.root()).await?;
        for visit in
            [landing, &root].into_iter().filter(|visit| visit.page.login_form(names).is_none())
        {
            let Page { links, forms, .. } = &visit.page;
            if links.iter().any(|link| means_logout(&link.href))
                || forms.iter().any(|form| means_logout(&form.action))
            {
                return Ok(true);
            }
            // The page that a form was posted to is never the same for a stranger's GET.
            let can_compare = visit.was_redirected || std::ptr::eq(visit, &root);
            if can_compare
                && Self::new(self.connection)
                    .open(&visit.url)
                    .await?
                    .page
                    .login_form(names)
                    .is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `form` is the page that it is sent from, and its body. No redirect makes us send it again.
    async fn follow(
        &mut self,
        mut url: Url,
        mut form: Option<(&Url, String)>,
    ) -> Result<Visit, Refusal> {
        for redirects in 0..=MAX_REDIRECTS {
            let mut request = request_for(&url, form.take())?;
            self.jar.add_to_request(request.headers_mut(), url.path());
            let response = self.connection.send(request).await?;
            self.jar.take_from(response.headers(), url.path(), Timestamp::now());
            let location =
                response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            let next = location
                .and_then(|location| url.join(&String::from_utf8_lossy(location.as_bytes())).ok());
            if let Some(next) = next.filter(|next| self.connection.contains(next)) {
                url = next;
                continue;
            }
            let was_redirected = redirects > 0 || location.is_some();
            let page = read_page(response.body().clone(), response.headers()).await?;
            return Ok(Visit { url, response, page, was_redirected });
        }
        Err(Code::AppLoginFailed.because(format!(
            "the app redirects more than {MAX_REDIRECTS} times, last to {}",
            url.path()
        )))
    }
}

/// Such an answer says nothing about the password.
fn check_conclusive(visit: &Visit) -> Result<(), Refusal> {
    match visit.response.status().as_u16() {
        status @ (408 | 429 | 500..) => Err(Code::AppLoginFailed
            .because(format!("the app answers its login form with HTTP {status}"))),
        _ => Ok(()),
    }
}

pub async fn read_page(html: Bytes, headers: &HeaderMap) -> Result<Page, Refusal> {
    let content_type = fetch::text(headers, CONTENT_TYPE).to_owned();
    offload_if_large(Work::ParseXml(html.len()), move || Ok(Page::read(&html, &content_type))).await
}

pub fn request_for(url: &Url, form: Option<(&Url, String)>) -> Result<Request, Refusal> {
    let mut request = http::Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(ACCEPT, "text/html, */*;q=0.8");
    let mut body = String::new();
    if let Some((page, fields)) = form {
        request = request
            .method(Method::POST)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(CONTENT_LENGTH, fields.len())
            .header(ORIGIN, &page[..Position::BeforePath])
            .header(REFERER, &page[..Position::AfterQuery]);
        body = fields;
    }
    request.body(full(body)).map_err(|error| Code::AppLoginFailed.because(error))
}
