//! OpenID Connect, as the relying party.

pub mod provider;
pub mod tokens;

pub mod token_endpoint;

pub mod access_token;
pub mod callback;
pub mod logout;
pub mod refresh;
