//! Logs in to an app's own form, for the person.

pub mod guard;
pub mod page;
pub mod words;

pub mod browser;

pub mod attempt;

pub mod forward;
