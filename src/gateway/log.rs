//! The access log.

use std::borrow::Cow;
use std::time::Duration;

use http::{Method, StatusCode};

use crate::config::App;
use crate::identity::Identity;
use crate::web::access::{Access, LoginNeed};
use crate::web::context::RequestContext;

/// The query is left out, since it can hold an artifact or an app's secrets.
pub fn access(
    context: &RequestContext,
    app: Option<&str>,
    (method, path): (&Method, &str),
    status: StatusCode,
    took: Duration,
) {
    crate::telemetry::log::buffered(context.now, "INFO", "request", |line| {
        line.word("request", str::from_utf8(&context.id.hex()).unwrap_or_default());
        line.word("client", &context.client.text());
        if let Some(app) = app {
            line.text("app", app);
        }
        if let Some(identity) = context.identity() {
            line.text("account", identity.account());
        }
        line.word("method", method.as_str());
        line.text("path", &without_parameter_values(path));
        line.number("status", status.as_u16().into());
        line.number("ms", took.as_millis() as u64);
    });
}

/// `;jsessionid=` is as good as a cookie.
fn without_parameter_values(path: &str) -> Cow<'_, str> {
    if !path.contains('=') {
        return path.into();
    }
    let mut logged = String::with_capacity(path.len());
    let mut place = UrlPart::Segment;
    for character in path.chars() {
        if place != UrlPart::Value || matches!(character, '/' | ';') {
            logged.push(character);
        }
        place = match (place, character) {
            (_, '/') => UrlPart::Segment,
            (_, ';') => UrlPart::Name,
            (UrlPart::Segment, 'B' | 'b') if logged.ends_with("%3B") || logged.ends_with("%3b") => {
                UrlPart::Name
            }
            (UrlPart::Name, '=') => UrlPart::Value,
            _ => place,
        };
    }
    logged.into()
}

#[derive(Clone, Copy, PartialEq)]
enum UrlPart {
    Segment,
    Name,
    Value,
}

pub fn decision<U>(context: &RequestContext, app: &App, access: &Access<U>) {
    tracing::debug!(
        request = %context.id,
        app = app.name,
        account = context.identity().map(Identity::account),
        decision = match access {
            Access::Allow(_) => "allow",
            Access::LogIn(LoginNeed::Any) => "log-in",
            Access::LogIn(LoginNeed::Fresh) => "log-in-again",
            Access::Deny(_) => "deny",
        },
        "access"
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_logged_without_the_values_of_its_parameters() {
        for (path, logged) in [
            ("/a=b/c;d", "/a=b/c;d"),
            ("/a;jsessionid=secret", "/a;jsessionid="),
            ("/a;b=1;c=2/d=3%3Bjsessionid=secret", "/a;b=;c=/d=3%3Bjsessionid="),
        ] {
            assert_eq!(without_parameter_values(path), logged);
        }
    }
}
