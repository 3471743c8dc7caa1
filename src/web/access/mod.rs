//! The access decision: the one answer for the proxy, forward-auth, decision queries, return URLs
//! and `explain`.

mod route;

mod action;

use jiff::Timestamp;

pub use action::{Action, DESTINATION, DavDestination, MethodOverride};
pub use route::Route;

use crate::identity::{Identity, NormalizedPath, Verdict};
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
    let user = route.app.login.allowed_user(user);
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
    let verdict = verdict_on_source(route, action, identity, now)?;
    match &action.destination {
        Some(destination) if verdict == Verdict::Allow => {
            verdict_on_destination(route, action, destination, identity, now)
        }
        _ => Ok(verdict),
    }
}

/// DELETE, COPY and MOVE act on all that lies below a folder (RFC 4918, sections 9.6, 9.8 and 9.9).
fn verdict_on_source<'a>(
    route: &Route<'a>,
    action: &Action,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    let implied: &[&str] = if action.may_be("MOVE") {
        &["GET", "DELETE"]
    } else if action.may_be("COPY") {
        &["GET"]
    } else if action.may_be("DELETE") {
        &[]
    } else {
        return Ok(Verdict::Allow);
    };
    verdict_below(route, action.methods().chain(implied.iter().copied()), identity, now)
}

fn verdict_on_destination<'a>(
    source: &Route<'a>,
    action: &Action,
    destination: &DavDestination,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    // Whatever host the header names, since many apps read only its path.
    let path = destination.path.unwrap_or(source.app.url.path());
    let target = Route::find(source.config, source.host, path)
        .ok()
        .filter(|target| target.index == source.index)
        .ok_or_else(|| {
            Code::AccessDenied.because("the Destination is not surely within the same app")
        })?;
    let implied: &[&str] = if destination.overwrites { &["PUT", "DELETE"] } else { &["PUT"] };
    verdict_below(&target, action.methods().chain(implied.iter().copied()), identity, now)
}

fn verdict_below<'a, 'm>(
    route: &Route<'a>,
    methods: impl Iterator<Item = &'m str> + Clone,
    identity: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    for path in &route.paths {
        let verdict = route.app.rules.verdict_below(path, methods.clone(), identity, now);
        if verdict != Verdict::Allow {
            return Ok(verdict);
        }
    }
    check_traversal(route, methods, identity, now)?;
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
            .allowed_user(identity)
            .filter(|identity| app.login.check_account(identity).is_ok());
        let root = NormalizedPath::literal(app.url.path());
        if app.rules.verdict_below(&root, methods.clone(), identity, now) != Verdict::Allow {
            return Err(Code::AmbiguousPath.because(format!(
                "the path could climb or change its root, and a rule of app `{}` is not met",
                app.name
            )));
        }
    }
    Ok(())
}
