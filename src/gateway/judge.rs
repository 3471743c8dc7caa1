//! Finds a request's app and verdict, and refuses it unless every reading of it agrees.

use jiff::Timestamp;

use crate::config::{App, Host};
use crate::identity::{Identity, Reading, Verdict};
use crate::net::Request;
use crate::refusal::{Code, Refusal};

/// Headers by which frameworks let a POST stand for another method.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

pub fn route(host: &Host, paths: &[Reading]) -> Result<usize, Refusal> {
    let mut apps = paths.iter().map(|path| host.app_at(path));
    let app = apps
        .next()
        .flatten()
        .ok_or_else(|| Code::NotFound.because("no app's url covers this path"))?;
    if apps.any(|other| other != Some(app)) {
        return Err(Code::AmbiguousPath.because("read another way, the path leaves its app"));
    }
    Ok(app)
}

pub fn verdict<'a>(
    app: &'a App,
    paths: &[Reading],
    request: &Request,
    person: Option<&Identity>,
    now: Timestamp,
) -> Result<Verdict<'a>, Refusal> {
    let overrides = request.headers().iter().filter(|(name, _)| {
        let spelled = || name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
        METHOD_OVERRIDES
            .iter()
            .any(|known| known.len() == name.as_str().len() && spelled().eq(known.bytes()))
    });
    let overrides = overrides
        .flat_map(|(_, value)| value.to_str().unwrap_or_default().split(','))
        .map(str::trim);
    let methods = std::iter::once(request.method().as_str()).chain(overrides);
    let mut verdicts = methods.flat_map(|method| {
        paths.iter().map(move |path| app.rules.judge(path, method, person, now))
    });
    let first = verdicts.next().unwrap_or(Verdict::NeedsLogin);
    match verdicts.find(|other| std::mem::discriminant(other) != std::mem::discriminant(&first)) {
        None => Ok(first),
        Some(other) => Err(Code::AmbiguousPath.because(format!("the verdict is {first:?}, but {other:?} if the app reads the path or method another way"))),
    }
}
