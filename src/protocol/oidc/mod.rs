//! OpenID Connect, as the relying party, and OAuth access tokens, as the resource server.

mod claims;
mod discovery;
pub mod request;

mod summary;
mod verifier;

mod access_token;
mod id_token;
mod logout_token;

pub use access_token::Holder;
pub use claims::ClaimedOrigin;
pub use discovery::{Discovery, WELL_KNOWN};
pub use logout_token::EndedSessions;
pub use summary::summarise_token;
pub use verifier::{Provider, Registration, TokenVerifier};
