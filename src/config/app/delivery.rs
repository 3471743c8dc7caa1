//! The ways in which an app is told who the user is.

use http::header::AUTHORIZATION;
use url::Url;

use super::header::Header;
use crate::identity::{Field, Template};

/// An app may have several. No `match` on this has a `_` arm, so the compiler names each place
/// where a new one must say what it does.
pub enum Delivery {
    Headers(Vec<Header>),
    Basic(BasicAuth),
    /// Whole URLs, whether behind this app or outside.
    PostToTarget(Vec<Url>),
}

pub struct BasicAuth {
    pub user: Template,
    /// The same for everyone.
    pub password: String,
}

impl Delivery {
    pub fn works_by_forward_auth(&self) -> bool {
        match self {
            Self::Headers(_) => true,
            Self::Basic(_) | Self::PostToTarget(_) => false,
        }
    }

    /// If so, the client's own `Authorization` must not reach the app.
    pub fn sets_authorization(&self) -> bool {
        match self {
            Self::Headers(headers) => headers.iter().any(|header| header.name == AUTHORIZATION),
            Self::Basic(_) => true,
            Self::PostToTarget(_) => false,
        }
    }

    pub fn passes_assertion_on(&self) -> bool {
        match self {
            Self::Headers(headers) => {
                headers.iter().any(|header| header.template.uses(&Field::Assertion))
            }
            Self::Basic(basic) => basic.user.uses(&Field::Assertion),
            Self::PostToTarget(_) => true,
        }
    }
}
