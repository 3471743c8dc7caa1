//! Forwarding to an app, faithfully and fast. Knows nothing of SAML.

mod app_cookies;
mod clean;
mod cookie_jar;
mod rewrite;

mod upstream;

mod forwarded;
mod peek;
mod stream;

mod forward;

pub use clean::clean;
pub use cookie_jar::CookieJar;
pub use forward::{Forwarding, Proxy};
pub use peek::peek_html;
pub use rewrite::body::{ContentKind, Rewriter};
pub use rewrite::links::offer_only_gzip;
pub use rewrite::url_map::UrlMap;
#[cfg(feature = "fuzzing")]
pub use upstream::ajp::Packet as AjpPacket;
pub use upstream::fetch::fetch_from;
pub use upstream::http1::{push_line, split_lines};
