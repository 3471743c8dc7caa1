//! Forwarding to an app, faithfully and fast. Knows nothing of SAML.

mod clean;
mod forward;
mod forwarded;
mod pool;
mod relay;
mod rewrite;
mod tie;
mod upstreams;
mod wire;

pub use clean::clean;
pub use forward::{Forwarding, Proxy};
pub use wire::push_line;
