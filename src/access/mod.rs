//! The access decision: the one answer for the proxy, forward-auth, decision queries, return URLs
//! and `explain`.

mod route;

use jiff::Timestamp;

pub use route::Route;

use crate::config::App;
use crate::identity::{Identity, Reading, Verdict};
use crate::refusal::{Code, Refusal};

pub enum Access<'u, U> {
    /// With the user, if the app takes them. A public page needs none.
    Allow(Option<&'u U>),
    LogIn(LoginNeed),
    Deny(Refusal),
}

#[derive(Clone, Copy, PartialEq)]
pub enum LoginNeed {
    /// Nobody is logged in whom the app takes.
    Any,
    /// The user authenticated too long ago, or by too weak a method.
    Fresh,
}

impl<U> Access<'_, U> {
    pub fn is_allowed(&self) -> bool {
        matches!(self, Self::Allow(_))
    }
}

pub fn decide<'u, U: AsRef<Identity>>(
    route: &Route,
    methods: &[&str],
    user: Option<&'u U>,
    now: Timestamp,
) -> Access<'u, U> {
    let user = route.app.login.admitted(user);
    match verdict(route, methods, user.map(AsRef::as_ref), now) {
        Ok(Verdict::Allow) => Access::Allow(user),
        Ok(Verdict::NeedsLogin) => Access::LogIn(LoginNeed::Any),
        Ok(Verdict::NeedsFreshLogin) => Access::LogIn(LoginNeed::Fresh),
        Ok(Verdict::Deny { unmet }) => {
            let cause = format!("a rule of app `{}` requires another {unmet}", route.app.name);
            Access::Deny(Code::AccessDenied.because(cause))
        }
        Err(refusal) => Access::Deny(refusal),
    }
}

fn verdict<'a>(
    route: &Route<'a>,
    methods: &[&str],
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    let app = route.app;
    let verdict = app.rules.verdict(&route.paths, methods.iter().copied(), identity, now)?;
    if verdict != Verdict::Allow {
        return Ok(verdict);
    }
    if let Some(identity) = identity {
        app.login.check_account(identity)?;
    }
    if route.may_traverse
        && let Some(closed) =
            route.reachable_apps().find(|app| !is_open(app, methods, identity, now))
    {
        return Err(Code::AmbiguousPath.because(format!(
            "the path could climb or change its root, and the request would not pass every rule of app `{}`",
            closed.name
        )));
    }
    Ok(verdict)
}

/// Whether the request would be allowed at every path of `app`.
fn is_open(app: &App, methods: &[&str], identity: Option<&Identity>, now: Timestamp) -> bool {
    let identity = app.login.admitted(identity);
    let root = Reading::literal(app.url.path());
    identity.is_none_or(|identity| app.login.check_account(identity).is_ok())
        && methods
            .iter()
            .all(|method| app.rules.verdict_below(&root, method, identity, now) == Verdict::Allow)
}
