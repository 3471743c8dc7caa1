//! A reverse proxy that adds SAML single sign-on to apps that nobody may change.
//!
//! The product is the binary; this library has no API.
//! Here and in every `mod.rs`, a module uses only those of earlier groups.
//! `docs/architecture.md` says what each is for.

mod refusal;
mod text;

mod telemetry;

mod offload;

mod crypto;

mod xml;

mod identity;

mod protocol;

mod net;

mod config;

mod store;

mod directory;

mod web;

mod proxy;

mod delivery;

mod sso;

mod gateway;

mod cli;

#[doc(hidden)]
pub use cli::run;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
