//! Forwarding to an app, faithfully and fast. Knows nothing of SAML.

mod clean;
mod cookies;
mod forward;
mod forwarded;
mod identity;
mod pool;
mod wire;

pub use clean::{clean, methods};
pub use cookies::{OWN_COOKIE_PREFIX, OwnCookies, retain_cookies};
pub use forward::Proxy;
pub use forwarded::Client;
pub use identity::IdentityHeaders;
