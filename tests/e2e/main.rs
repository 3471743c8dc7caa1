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
mod commands;
mod configuration;
mod demo;
mod identity_headers;
mod interop_saml1;
mod local_login;
mod post_to_target;
mod sessions;
mod signatures;
mod source_site;
mod transport;
