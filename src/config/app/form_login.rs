//! `[app.form_login]`.

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::rule::path_in_app;
use crate::config::load::file::{File, Result};
use crate::config::load::values::{Parsed, Secret, read_secret};
use crate::identity::{Field, NormalizedPath, Template};

/// The names of a login form's two fields.
#[derive(Clone)]
pub struct LoginFields {
    pub user: String,
    pub password: String,
}

pub struct FormLogin {
    /// Its public address.
    pub page: Url,
    pub fields: LoginFields,
    pub user: Template,
    /// One for everyone. Without it, each person's own.
    pub password: Option<String>,
    /// Where the two fields may be sent all the same.
    pub unguarded_paths: Vec<NormalizedPath>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    pub page: Spanned<String>,
    user_field: String,
    password_field: String,
    user: Option<Parsed<Template>>,
    password: Option<Spanned<Secret>>,
    #[serde(default)]
    unguarded_paths: Vec<Spanned<String>>,
}

impl Raw {
    pub fn check(self, app: &Url, upstream_path: Option<&str>, file: &File) -> Result<FormLogin> {
        let inner = upstream_path.unwrap_or(app.path()).trim_end_matches('/');
        let below = self.page.get_ref().strip_prefix(inner).filter(|rest| rest.starts_with('/'));
        let page = below.and_then(|rest| {
            Url::parse(&format!("{}{rest}", app.as_str().trim_end_matches('/'))).ok()
        });
        let page = page.ok_or_else(|| {
            file.error(
                &self.page,
                format!("write the path as the app has it, beginning with \"{inner}/\""),
            )
        })?;
        if [&self.user_field, &self.password_field]
            .iter()
            .any(|name| !(1..=100).contains(&name.len()))
        {
            return Err(file.error(
                &self.page,
                "user_field and password_field must be the names of the form's two fields",
            ));
        }
        Ok(FormLogin {
            page,
            fields: LoginFields { user: self.user_field, password: self.password_field },
            user: self.user.map_or_else(|| Field::Account.into(), |user| user.0),
            password: self.password.map(|secret| read_secret(&secret, file)).transpose()?,
            unguarded_paths: self
                .unguarded_paths
                .iter()
                .map(|at| path_in_app(at, app.path(), file))
                .collect::<Result<_>>()?,
        })
    }
}
