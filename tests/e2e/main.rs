//! The real binary, over real sockets, against peers that are not ours wherever there is one.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unwrap_used
)]

mod support;

mod access_tokens;
mod accounts;
mod acme;
mod active_directory;
mod ajp;
mod app_answers;
mod app_identity;
mod app_logout;
mod artifact_login;
mod artifact_refusals;
mod back_channel;
mod backup;
mod cas_and_wsfed;
mod cas_server;
mod cas_validate;
mod cluster;
mod commands;
mod configuration;
mod corpus;
mod cors;
mod cost;
mod demo;
mod docs;
mod drain;
mod endings;
mod explaining;
mod file_forms;
mod form_login;
mod forward_auth;
mod front_page;
mod hosts;
mod identity_headers;
mod import_sun;
mod in_chromium;
mod instances;
mod interop_destinations;
mod interop_modern;
mod interop_oidc;
mod interop_saml1;
mod kerberos;
mod ldap;
mod ldap_servers;
mod limits;
mod links;
mod local_login;
mod log_level;
mod lost_work;
mod mappers;
mod metadata;
mod metadata_fetch;
mod methods;
mod module_order;
mod next_login;
mod ntlm;
mod oidc;
mod oidc_logout;
mod other_browser;
mod outbound_proxy;
mod passive_login;
mod post_profile;
mod post_to_target;
mod probe;
mod properties;
mod provider_habits;
mod queries;
mod recipes;
mod redis_acl;
mod reload;
mod restart;
mod rules;
mod saml2;
mod saml2_idp;
mod sessions;
mod signatures;
mod silence;
mod single_logout;
mod site_logout;
mod source_site;
mod tokens;
mod transparency;
mod transport;
mod traversal;
mod upgrade;
mod upstreams;
mod watch;
mod wsfed_issuer;
