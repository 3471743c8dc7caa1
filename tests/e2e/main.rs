//! The real binary, over real sockets, against peers that are not ours wherever there is one.

#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unwrap_used
)]

mod support;

mod artifact_login;
mod artifact_refusals;
mod back_channel;
mod commands;
mod configuration;
mod corpus;
mod demo;
mod identity_headers;
mod import_sun;
mod instances;
mod interop_saml1;
mod ldap;
mod local_login;
mod mappers;
mod post_profile;
mod post_to_target;
mod queries;
mod sessions;
mod signatures;
mod source_site;
mod transport;
