//! Passes the end of a session on to the partner sites that it went to.

pub mod visits;

pub mod back_channel;

pub mod front_channel;
