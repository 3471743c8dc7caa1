//! Logs people in, as the service provider. Each protocol has a file or a folder, and only `start`,
//! `logout` and `dry_run` choose among them.

pub mod account;
pub mod replay;

pub mod finish;

pub mod pending;

pub mod cas;
pub mod oidc;
pub mod password;
pub mod saml1;
pub mod saml2;
pub mod wsfed;

pub mod dry_run;
pub mod logout;
pub mod start;

pub mod challenge;
