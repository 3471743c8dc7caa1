//! SAML 1.x, as the destination site.

pub mod verify;

pub mod request;

pub mod finish;

pub mod artifact;
pub mod post;
