//! SAML 1.x, as the source site.

pub mod assertion;
pub mod callers;

pub mod queries;
pub mod transfer;

pub mod inquiry;

pub mod responder;
