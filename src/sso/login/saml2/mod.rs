//! SAML 2.0, as the service provider.

pub mod logged_out;
pub mod verify;

pub mod logout;

pub mod sso;
