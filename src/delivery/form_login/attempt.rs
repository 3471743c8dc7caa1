//! One login at the app, and what is remembered of it.

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use url::Url;

use super::browser::{AppBrowser, AppConnection, LoginOutcome, MAX_PAGE_BYTES};
use crate::config::FormLogin;
use crate::crypto::base64;
use crate::crypto::digest::sha256;
use crate::delivery::agent::{Agent, AppAccess};
use crate::identity::NormalizedPath;
use crate::net::{Request, read_body};
use crate::proxy::CookieJar;
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind};

const PURPOSE: &str = "app cookies";
/// For the other tabs, and for clients that keep no cookies.
const COOKIES_SHARED_FOR: SignedDuration = SignedDuration::from_secs(60);
const SHARED_PASSWORD_RESTS_FOR: SignedDuration = SignedDuration::from_hours(1);
/// After an answer that says neither yes nor no.
const PAUSE_AFTER_FAILURE: SignedDuration = SignedDuration::from_secs(30);
/// A shorter password could be in a cookie by chance.
const MIN_BYTES_TO_SEARCH_FOR: usize = 6;

#[derive(Serialize, Deserialize)]
pub struct AppSession {
    pub jar: CookieJar,
    opened: Timestamp,
}

impl AppConnection for Agent {
    fn root(&self) -> &Url {
        &self.root
    }

    fn resolve(&self, base: &Url, link: &str) -> Option<Url> {
        let public = self.access.proxy.url_map().public_url(link);
        base.join(public.as_deref().unwrap_or(link)).ok().filter(|url| self.contains(url))
    }

    async fn send(&self, request: Request) -> Result<http::Response<Bytes>, Refusal> {
        let (head, body) = self.fetch(request).await?.into_parts();
        let body = read_body(body, MAX_PAGE_BYTES)
            .await
            .map_err(|error| Code::AppLoginFailed.because(error))?;
        Ok(http::Response::from_parts(head, body))
    }

    fn contains(&self, url: &Url) -> bool {
        url.origin() == self.root.origin()
            && NormalizedPath::literal(url.path())
                .is_within(&NormalizedPath::literal(self.root.path()))
    }
}

fn settings_of(agent: &Agent) -> Result<&FormLogin, Refusal> {
    agent
        .access
        .app()?
        .form_login()
        .ok_or_else(|| Code::Internal.because("the app has no form_login"))
}

/// The cookies of a login made after `since`, by this request or by another. `None` if the person
/// must give their password first.
pub async fn app_session(agent: &Agent, since: Timestamp) -> Result<Option<AppSession>, Refusal> {
    if let Some(session) = shared_session(agent, since).await? {
        return Ok(Some(session));
    }
    agent
        .alone(|agent| async move {
            if let Some(session) = shared_session(&agent, since).await? {
                return Ok(Some(session));
            }
            let Some(password) = password_for(&agent).await? else { return Ok(None) };
            if let Some(cause) = agent
                .access
                .store
                .get::<String>(pause_key(&agent, &password), Timestamp::now())
                .await?
            {
                return Err(
                    Code::AppLoginFailed.because(format!("it is not tried again yet: {cause}"))
                );
            }
            // Beforehand, since an attempt that is cut off may have been counted too.
            let cut_off = "the last attempt was cut off".to_owned();
            pause(&agent, &password, cut_off, PAUSE_AFTER_FAILURE * 2).await;
            let outcome = try_password(&agent, &password).await;
            agent
                .access
                .store
                .take::<String>(pause_key(&agent, &password), Timestamp::now())
                .await?;
            match outcome {
                Ok(None) => note_rejection(&agent).await.map(|()| None),
                Err(refusal) if refusal.code == Code::AppLoginFailed => {
                    Err(pause(&agent, &password, refusal.cause, PAUSE_AFTER_FAILURE).await)
                }
                outcome => outcome,
            }
        })
        .await
}

/// For cookies that the app no longer honours.
pub async fn forget_shared_session(agent: &Agent) -> Result<(), Refusal> {
    agent.access.store.take::<String>(session_key(agent), Timestamp::now()).await?;
    Ok(())
}

/// `None` if the app turns it down.
pub async fn try_password(agent: &Agent, password: &str) -> Result<Option<AppSession>, Refusal> {
    let settings = settings_of(agent)?;
    let mut browser = AppBrowser::new(agent);
    if let LoginOutcome::Rejected =
        browser.log_in(&settings.page, &settings.fields, &agent.user, password).await?
    {
        return Ok(None);
    }
    if let Some((name, _)) = browser.jar.pairs().find(|(_, value)| reveals(value, password)) {
        return Err(Code::AppLoginFailed.because(format!(
            "the app puts the password in its cookie {name:?}, which would reach the browser"
        )));
    }
    let session = AppSession { jar: browser.jar, opened: Timestamp::now() };
    let until = session.opened + COOKIES_SHARED_FOR;
    let AppAccess { store, seal, .. } = &*agent.access;
    store.put(session_key(agent), &seal.seal_until(PURPOSE, &session, until)?, until).await?;
    tracing::info!(
        app = agent.owner.app,
        account = agent.owner.account,
        user = agent.user,
        "app login"
    );
    Ok(Some(session))
}

/// Keeps the password from being tried again. For one that all share, that is an error.
async fn note_rejection(agent: &Agent) -> Result<(), Refusal> {
    forget_shared_session(agent).await?;
    let Some(password) = password_for(agent).await? else { return Ok(()) };
    if settings_of(agent)?.password.is_none() {
        return agent.forget_own_password(&password).await;
    }
    let cause = format!(
        "the app refused the password for {:?}, so it rests for an hour or until it is changed",
        agent.user
    );
    Err(pause(agent, &password, cause, SHARED_PASSWORD_RESTS_FOR).await)
}

async fn password_for(agent: &Agent) -> Result<Option<String>, Refusal> {
    match &settings_of(agent)?.password {
        Some(shared) => Ok(Some(shared.clone())),
        None => agent.own_password().await,
    }
}

async fn pause(agent: &Agent, password: &str, cause: String, length: SignedDuration) -> Refusal {
    match agent
        .access
        .store
        .put(pause_key(agent, password), &cause, Timestamp::now() + length)
        .await
    {
        Ok(()) => Code::AppLoginFailed.because(cause),
        Err(error) => error.into(),
    }
}

/// With two bytes of the password's hash: enough to tell that it changed, and too few to guess it from.
fn pause_key(agent: &Agent, password: &str) -> Key {
    let hint = base64::encode(sha256(password.as_bytes()).split_at(2).0);
    Key::new(Kind::Used, &["app login paused", &agent.owner.app, &agent.user, &hint])
}

async fn shared_session(agent: &Agent, since: Timestamp) -> Result<Option<AppSession>, Refusal> {
    let now = Timestamp::now();
    let sealed: Option<String> = agent.access.store.get(session_key(agent), now).await?;
    let session =
        sealed.and_then(|sealed| agent.access.seal.open_at::<AppSession>(PURPOSE, &sealed, now));
    Ok(session.filter(|session| session.opened > since))
}

fn session_key(agent: &Agent) -> Key {
    Key::new(
        Kind::Sent,
        &[PURPOSE, &agent.owner.app, &agent.user, &base64::encode(agent.person.token.family.0)],
    )
}

fn reveals(cookie: &str, password: &str) -> bool {
    let unescape = |text: &str| {
        percent_encoding::percent_decode_str(text.trim_matches('"')).collect::<Vec<u8>>()
    };
    let unescaped = unescape(cookie);
    let pieces = unescaped.split(|byte| b"|:,&".contains(byte));
    let decoded = pieces.filter_map(|piece| base64::decode(str::from_utf8(piece).ok()?));
    let spellings = [password.as_bytes().into(), encoding_rs::WINDOWS_1252.encode(password).0];
    let has_it = |text: Vec<u8>| {
        spellings.iter().any(|spelling| memchr::memmem::find(&text, spelling).is_some())
    };
    password.len() >= MIN_BYTES_TO_SEARCH_FOR
        && decoded.chain([unescaped.clone(), unescape(&cookie.replace('+', " "))]).any(has_it)
}
