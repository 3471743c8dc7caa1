//! The ways in which an app is told who the user is.

use std::collections::BTreeMap;

use http::header::AUTHORIZATION;
use toml::Spanned;
use url::Url;

use super::form_login::FormLogin;
use super::header::Header;
use super::kerberos::Kerberos;
use crate::config::load::file::{File, Result};
use crate::config::load::values::Parsed;
use crate::identity::{Field, Template};

/// An app may have several. No `match` on this has a `_` arm, so the compiler names each place
/// where a new one must say what it does.
pub enum Delivery {
    Headers(Vec<Header>),
    Basic(BasicAuth),
    /// Whole URLs, whether behind this app or outside.
    PostToTarget(Vec<Url>),
    FormLogin(Box<FormLogin>),
    Kerberos(Kerberos),
}

pub struct BasicAuth {
    pub user: Template,
    /// One for everyone. Without it, each person's own.
    pub password: Option<String>,
}

impl Delivery {
    pub fn works_by_forward_auth(&self) -> bool {
        match self {
            Self::Headers(_) => true,
            Self::Basic(_) | Self::PostToTarget(_) | Self::FormLogin(_) | Self::Kerberos(_) => {
                false
            }
        }
    }

    /// If so, the client's own `Authorization` must not reach the app.
    pub fn sets_authorization(&self) -> bool {
        match self {
            Self::Headers(headers) => headers.iter().any(|header| header.name == AUTHORIZATION),
            // Many apps with a form take HTTP Basic too.
            Self::Basic(_) | Self::FormLogin(_) | Self::Kerberos(_) => true,
            Self::PostToTarget(_) => false,
        }
    }

    /// The name under which each person's own password is used, if it takes those.
    pub fn user_of_own_password(&self) -> Option<&Template> {
        match self {
            Self::Basic(basic) => basic.password.is_none().then_some(&basic.user),
            Self::FormLogin(form) => form.password.is_none().then_some(&form.user),
            Self::Headers(_) | Self::PostToTarget(_) | Self::Kerberos(_) => None,
        }
    }

    pub fn passes_assertion_on(&self) -> bool {
        match self {
            Self::Headers(headers) => {
                headers.iter().any(|header| header.template.uses(&Field::Assertion))
            }
            Self::Basic(basic) => basic.user.uses(&Field::Assertion),
            Self::PostToTarget(_) => true,
            Self::FormLogin(_) | Self::Kerberos(_) => false,
        }
    }
}

/// The names must be plain words, so that the guard can tell what an app would take for them.
pub fn attribute_fields(
    raws: BTreeMap<Spanned<String>, Parsed<Template>>,
    file: &File,
) -> Result<BTreeMap<String, Template>> {
    let check = |(at, Parsed(template)): (Spanned<String>, Parsed<Template>)| {
        let name = at.get_ref();
        let is_plain = name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        let is_taken =
            ["ASSERTION", "ATTRIBUTENAMES"].iter().any(|own| name.eq_ignore_ascii_case(own));
        if !is_plain || is_taken || template.uses(&Field::Jwt) {
            return Err(file.error(
                &at,
                "name a field of its own with letters, digits, `_` and `-`, and use no {jwt}",
            ));
        }
        Ok((at.into_inner(), template))
    };
    raws.into_iter().map(check).collect()
}
