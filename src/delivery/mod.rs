//! How an app learns who the user is. Knows nothing of logins.

pub mod jwt;
pub mod post_to_target;

pub mod headers;
