//! `[login]`: our own users, in a file or in LDAP.

pub mod ldap;

pub mod login;
