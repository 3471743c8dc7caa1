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
        .forward(Request::from_parts(head.clone(), body), agent.access.app()?, context, &forwarding)
        .await?;
    if !is_rejection(&answer) {
        return Ok(answer);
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
            if is_accepted(&agent, &agent.root, &password).await? {
                return Ok(Some(password));
            }
            agent.forget_own_password(&password).await.map(|()| None)
        })
        .await
}

pub async fn is_accepted(agent: &Agent, url: &Url, password: &str) -> Result<bool, Refusal> {
    let mut request = request_for(url, None)?;
    *request.method_mut() = Method::HEAD;
    let value = HeaderValue::try_from(credentials(&agent.user, password)?)
        .map_err(|error| Code::Internal.because(error))?;
    request.headers_mut().insert(AUTHORIZATION, value);
    Ok(!is_rejection(&agent.fetch(request).await?))
}

fn is_rejection(answer: &Response) -> bool {
    let mut challenges = answer.headers().get_all(WWW_AUTHENTICATE).iter();
    answer.status() == StatusCode::UNAUTHORIZED
        && challenges.any(|challenge| {
            String::from_utf8_lossy(challenge.as_bytes()).to_ascii_lowercase().contains("basic")
        })
}
