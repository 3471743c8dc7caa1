//! Kerberos constrained delegation: the app gets a ticket in the person's name.

pub mod gss;

pub mod delegator;
