//! Forwarding to an app, faithfully and fast. Knows nothing of SAML.

mod clean;
mod cookies;
mod forward;
mod forwarded;
mod identity;
mod jwt;
mod pool;
mod relay;
mod rewrite;
mod tie;
mod upstreams;
mod visit;
mod wire;

pub use clean::clean;
pub use cookies::{OwnCookies, cookie_pieces, retain_cookies};
pub use forward::Proxy;
pub use forwarded::Client;
pub use identity::IdentityHeaders;
pub use visit::{LoggedIn, Visit};
