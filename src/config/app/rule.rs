//! `[[app.rule]]`.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::values::Duration;
use crate::identity::{Condition, NormalizedPath, Rule, Rules, normalizations};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    path: Spanned<String>,
    #[serde(default)]
    methods: Vec<Spanned<String>>,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    require: BTreeMap<Spanned<String>, Vec<String>>,
    max_age: Option<Duration>,
}

pub fn check(raws: Vec<Raw>, mount: &str, file: &File) -> Result<Rules> {
    let mut rules: Vec<Rule> = Vec::new();
    for raw in raws {
        let path = path_in_app(&raw.path, mount, file)?;
        if raw.public && (!raw.require.is_empty() || raw.max_age.is_some()) {
            return Err(file.error(
                &raw.path,
                "a public rule can have no conditions; remove `public`, or them",
            ));
        }
        let method = |at: &Spanned<String>| match http::Method::try_from(
            at.get_ref().to_ascii_uppercase().as_str(),
        ) {
            Ok(method) => Ok(method.to_string()),
            Err(_) => Err(file.error(
                at,
                "this is not a method; write each on its own, as in [\"GET\", \"POST\"]",
            )),
        };
        let condition = |(name, any_of): (Spanned<String>, _)| {
            let field = name.get_ref().parse().map_err(|problem| file.error(&name, problem))?;
            Ok(Condition { name: name.into_inner(), field, any_of })
        };
        let rule = Rule {
            path,
            methods: raw.methods.iter().map(method).collect::<Result<_>>()?,
            public: raw.public,
            conditions: raw.require.into_iter().map(condition).collect::<Result<_>>()?,
            max_age: raw.max_age.map(|age| age.0),
        };
        if rules.iter().any(|other| clash(other, &rule)) {
            return Err(file
                .error(&raw.path, "an earlier rule has the same path and method; merge the two"));
        }
        rules.push(rule);
    }
    Ok(Rules::new(rules))
}

fn clash(one: &Rule, other: &Rule) -> bool {
    let shares = |one: &Rule, other: &Rule| one.methods.iter().any(|method| other.covers(method));
    one.path.stem().eq_ignore_ascii_case(other.path.stem())
        && one.methods.is_empty() == other.methods.is_empty()
        && (one.methods.is_empty() || shares(one, other) || shares(other, one))
}

/// Checks a configured path: a whole public path, inside the app, that can be read only one way.
pub fn path_in_app(at: &Spanned<String>, mount: &str, file: &File) -> Result<NormalizedPath> {
    let text = at.get_ref();
    let path = NormalizedPath::literal(text);
    if !text.starts_with('/') || !path.is_within(&NormalizedPath::literal(mount)) {
        return Err(file.error(
            at,
            format!(
                "{text:?} is outside this app; write the whole public path, beginning with \
                 \"{mount}\""
            ),
        ));
    }
    if path.stem().contains(&b'%') {
        return Err(file.error(
            at,
            "an escape here would miss the same path unescaped; write the character itself",
        ));
    }
    let is_plain = !text.contains(['*', '?', '#', ';', '\\'])
        && !text.contains("//")
        && !text.split('/').any(|segment| matches!(segment, "." | ".."));
    if !is_plain || normalizations(text).is_none() {
        return Err(file.error(
            at,
            "write a plain path, with no wildcard, query or dot segment; it covers everything \
             below it",
        ));
    }
    Ok(path)
}
