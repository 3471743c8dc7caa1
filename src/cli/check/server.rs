//! One call to a server, and what its answer says of it.

use std::time::Duration;

use http::header::DATE;
use http::{Method, StatusCode};
use jiff::{SignedDuration, Timestamp};

use crate::config::CERTIFICATE_NOTICE;
use crate::net::{Endpoint, Request};

pub const TIMEOUT: Duration = Duration::from_secs(10);

/// A Date header has whole seconds and takes a while to arrive.
const DRIFT_WORTH_A_WORD: SignedDuration = SignedDuration::from_secs(5);

/// The warnings about something that works, or why it does not.
pub type Tried = Result<Vec<String>, String>;

pub async fn call(endpoint: &Endpoint, skew: SignedDuration) -> Tried {
    let (status, time) = head(endpoint).await?;
    let mut warnings = time.map_or(Ok(Vec::new()), |time| drift(time, skew))?;
    // A responder may well turn HEAD down, but should know its own path.
    if (status == StatusCode::NOT_FOUND && endpoint.url.path() != "/")
        || (502..=504).contains(&status.as_u16())
    {
        warnings.push(format!("it answers {status}"));
    }
    let expiry = tokio::time::timeout(TIMEOUT, endpoint.certificate_expiry()).await.ok().flatten();
    let soon = expiry.filter(|end| end.duration_since(Timestamp::now()) < CERTIFICATE_NOTICE);
    warnings.extend(soon.map(|end| format!("its TLS certificate ends at {end:.0}")));
    Ok(warnings)
}

/// Returns the status, and the server's time, if it tells.
pub async fn head(endpoint: &Endpoint) -> Result<(StatusCode, Option<Timestamp>), String> {
    let mut request = Request::default();
    *request.method_mut() = Method::HEAD;
    let answer =
        endpoint.call(request, TIMEOUT, 1 << 20).await.map_err(|error| error.to_string())?;
    let date = answer.headers().get(DATE);
    let parser = jiff::fmt::rfc2822::DateTimeParser::new();
    Ok((answer.status(), date.and_then(|date| parser.parse_timestamp(date.as_bytes()).ok())))
}

pub fn drift(theirs: Timestamp, skew: SignedDuration) -> Tried {
    let drift = theirs.duration_since(Timestamp::now());
    let words = format!(
        "its clock is {}s {} ours",
        drift.abs().as_secs(),
        if drift.is_negative() { "behind" } else { "ahead of" }
    );
    match drift.abs() {
        size if size > skew => {
            Err(format!("{words}, and site.clock_skew is {}s; set both by NTP", skew.as_secs()))
        }
        size => Ok((size > DRIFT_WORTH_A_WORD).then_some(words).into_iter().collect()),
    }
}
