//! What every endpoint needs of the web: a request's context, cookies, forms, pages and the access
//! decision. Knows nothing of any login protocol, or of forwarding.

pub mod client_ip;
pub mod cookies;
pub mod fetch;
pub mod form;
pub mod paths;

pub mod access;
pub mod context;

pub mod pages;
pub mod return_url;
pub mod state;

pub mod cors;
pub mod credentials;
pub mod csrf;
pub mod repost;

/// What a handler gives: a response, or the refusal that is shown in its place.
pub type Answer = Result<crate::net::Response, crate::refusal::Refusal>;
