//! Vouches for people to partner sites, as the identity provider. Each protocol has a file or a
//! folder.

pub mod demand;
pub mod grant;
pub mod issued;

pub mod tickets;

pub mod saml1;

pub mod cas;
pub mod saml2;
pub mod wsfed;
