//! `[login]`: our own users, in a file or in LDAP.

pub mod ldap_filter;

pub mod ldap;

pub mod login;
