//! HTTP Basic with each person's own password.

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use jiff::SignedDuration;
use url::Url;

use super::agent::{Agent, ask_for_password};
use super::basic::credentials;
use super::form_login::browser::request_for;
use crate::net::{Request, Response};
use crate::proxy::{Forwarding, push_line};
use crate::refusal::{Code, Refusal};
use crate::store::BasicChallenge;
use crate::web::Answer;
use crate::web::context::RequestContext;

/// Until then, a session's requests go side by side with a password that the app has taken.
const TRUSTED_FOR: SignedDuration = SignedDuration::from_secs(10);

/// `cache_key` tells this app's value among those that the session remembers.
pub async fn forward(
    request: Request,
    agent: &Agent,
    cache_key: u64,
    forwarding: Forwarding<'_>,
    context: &RequestContext<'_>,
) -> Answer {
    let data = &agent.person.data;
    let (head, body) = request.into_parts();
    let password = match data.remembered::<String>(cache_key, context.now) {
        Some(password) => password,
        None => match confirmed_password(agent).await? {
            Some(password) => {
                data.derived(cache_key, context.now, TRUSTED_FOR, || Ok::<_, Refusal>(password))?
            }
            None => return ask_for_password(agent, &head, context),
        },
    };
    let mut lines = forwarding.identity_lines.to_vec();
    push_line(&mut lines, "Authorization", &[credentials(&agent.user, &password)?.as_bytes()]);
    let forwarding = Forwarding { identity_lines: &lines, ..forwarding };
    let answer = agent
        .access
        .proxy
        .forward(
            Request::from_parts(head.clone(), body).into(),
            agent.access.app()?,
            context,
            &forwarding,
        )
        .await?;
    let Some(line) = challenge_in(&answer) else { return Ok(answer) };
    if known_challenge(agent).await?.is_some_and(|known| known.line != line) {
        return Err(
            Code::AccessDenied.because(format!("the app wants another password here: {line:?}"))
        );
    }
    data.forget(cache_key);
    agent.forget_own_password(&password).await?;
    ask_for_password(agent, &head, context)
}

/// Tried by one request first, so that ten tabs do not send a wrong one ten times.
async fn confirmed_password(agent: &Agent) -> Result<Option<String>, Refusal> {
    agent
        .alone(|agent| async move {
            let Some(password) = agent.own_password().await? else { return Ok(None) };
            let url = known_challenge(&agent).await?.and_then(|known| Url::parse(&known.url).ok());
            if challenge_at(&agent, url.as_ref().unwrap_or(&agent.root), Some(&password))
                .await?
                .is_none()
            {
                return Ok(Some(password));
            }
            agent.forget_own_password(&password).await.map(|()| None)
        })
        .await
}

/// Keeps the password if the app takes it, at `url` or else at its first page.
pub async fn offer(agent: &Agent, mut url: Url, password: &str) -> Result<bool, Refusal> {
    // It is called again later, and a query could make it do something.
    url.set_query(None);
    for url in [&url, &agent.root] {
        let Some(line) = challenge_at(agent, url, None).await? else { continue };
        if challenge_at(agent, url, Some(password)).await?.is_some() {
            return Ok(false);
        }
        let challenge = BasicChallenge { url: url.to_string(), line };
        return agent.keep_own_password(password, Some(challenge)).await.map(|()| true);
    }
    // The first page that asks for it will tell.
    agent.keep_own_password(password, None).await.map(|()| true)
}

async fn known_challenge(agent: &Agent) -> Result<Option<BasicChallenge>, Refusal> {
    let kept =
        agent.access.store.kept_password(&agent.owner).await?.and_then(|kept| kept.challenge);
    Ok(kept.filter(|known| known.url.starts_with(agent.root.as_str())))
}

async fn challenge_at(
    agent: &Agent,
    url: &Url,
    password: Option<&str>,
) -> Result<Option<String>, Refusal> {
    let mut request = request_for(url, None)?;
    *request.method_mut() = Method::HEAD;
    if let Some(password) = password {
        let value = HeaderValue::try_from(credentials(&agent.user, password)?)
            .map_err(|error| Code::Internal.because(error))?;
        request.headers_mut().insert(AUTHORIZATION, value);
    }
    Ok(challenge_in(&agent.fetch(request).await?))
}

fn challenge_in(answer: &Response) -> Option<String> {
    let lines = answer
        .headers()
        .get_all(WWW_AUTHENTICATE)
        .iter()
        .filter(|_| answer.status() == StatusCode::UNAUTHORIZED);
    let mut lines = lines.map(|line| String::from_utf8_lossy(line.as_bytes()).into_owned());
    lines.find(|line| line.to_ascii_lowercase().contains("basic"))
}
