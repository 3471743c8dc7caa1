//! SAML 2.0, as the identity provider.

pub mod names;

pub mod sso;

pub mod logout;
