//! Finds, opens and ends sessions. Nothing else does, and nothing here names a protocol.

pub mod advice;
pub mod choice;
pub mod cookies;
pub mod loops;
pub mod pages;
pub mod proof;

pub mod provider_session;

pub mod bearer;
pub mod end;
pub mod find;
pub mod whoami;

pub mod open;
pub mod saved_post;

pub mod cross_host;
