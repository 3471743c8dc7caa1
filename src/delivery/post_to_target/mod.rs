//! Hands an app the assertion itself, as Sun's Post to Target did.

pub mod fields;

pub mod guard;
pub mod paths;

pub mod form;
