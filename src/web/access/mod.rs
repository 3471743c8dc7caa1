//! The access decision: the one answer for the proxy, forward-auth, decision queries, return URLs
//! and `explain`.

mod action;
mod route;

use jiff::Timestamp;

pub use action::{Action, DESTINATION, Destination, MethodOverride};
pub use route::Route;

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
    action: &Action,
    user: Option<&'u U>,
    now: Timestamp,
) -> Access<'u, U> {
    let user = route.app.login.admitted(user);
    match verdict(route, action, user.map(AsRef::as_ref), now) {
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
    action: &Action,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    let verdict = route.app.rules.verdict(&route.paths, action.methods(), identity, now)?;
    if verdict != Verdict::Allow {
        return Ok(verdict);
    }
    if let Some(identity) = identity {
        route.app.login.check_account(identity)?;
    }
    check_traversal(route, action.methods(), identity, now)?;
    match &action.destination {
        Some(destination) => verdict_on_copy(route, action, destination, identity, now),
        None => Ok(verdict),
    }
}

/// A COPY or MOVE reads all that lies below its source, and writes all that lies below its
/// destination (RFC 4918, sections 9.8 and 9.9).
fn verdict_on_copy<'a>(
    source: &Route<'a>,
    action: &Action,
    destination: &Destination,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    // Whatever host the header names, since many apps read only its path.
    let target = Route::find(source.config, source.host, destination.path)
        .ok()
        .filter(|target| target.index == source.index)
        .ok_or_else(|| {
            Code::AccessDenied.because("the Destination is not surely within the same app")
        })?;
    let mut at_source: Vec<_> = action.methods().chain(["GET"]).collect();
    if action.may_be("MOVE") {
        at_source.push("DELETE");
    }
    let mut at_target: Vec<_> = action.methods().chain(["PUT"]).collect();
    if destination.overwrites {
        at_target.push("DELETE");
    }
    for (route, methods) in [(source, at_source), (&target, at_target)] {
        for path in &route.paths {
            let verdict =
                route.app.rules.verdict_below(path, methods.iter().copied(), identity, now);
            if verdict != Verdict::Allow {
                return Ok(verdict);
            }
        }
        check_traversal(route, methods.iter().copied(), identity, now)?;
    }
    Ok(Verdict::Allow)
}

/// A path that may traverse must be allowed at every path of every app on its host.
fn check_traversal<'m>(
    route: &Route,
    methods: impl Iterator<Item = &'m str> + Clone,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<(), Refusal> {
    if !route.may_traverse {
        return Ok(());
    }
    for app in route.reachable_apps() {
        let identity = app
            .login
            .admitted(identity)
            .filter(|identity| app.login.check_account(identity).is_ok());
        let root = Reading::literal(app.url.path());
        if app.rules.verdict_below(&root, methods.clone(), identity, now) != Verdict::Allow {
            return Err(Code::AmbiguousPath.because(format!(
                "the path could climb or change its root, and a rule of app `{}` is not met",
                app.name
            )));
        }
    }
    Ok(())
}
