//! What a change of configuration means for a running gateway and its sessions.

use serde::{Deserialize, Serialize};
use url::Url;

use super::partner::Partner;
use super::{Config, Delivery};
use crate::crypto::digest::fingerprint;
use crate::identity::{Attributes, Field, Identity, LOCAL};

/// The settings that take a restart, each as a hash, since a URL may hold a password.
#[derive(Serialize, Deserialize)]
pub struct FixedSettings(Vec<(String, String)>);

impl FixedSettings {
    pub fn changed_in(&self, next: &Self) -> Option<String> {
        let differs = |(name, old): &&(String, String)| {
            next.0.iter().any(|(other, new)| other == name && new != old)
        };
        self.0.iter().find(differs).map(|(name, _)| name.clone())
    }
}

impl Config {
    /// The first setting that differs and cannot change while the gateway runs.
    pub fn needs_restart_for(&self, next: &Self) -> Option<String> {
        if self.server.state_dir != next.server.state_dir {
            return Some("server.state_dir".to_owned());
        }
        if next.keytab.is_some() && self.keytab != next.keytab {
            return Some("kerberos.keytab".to_owned());
        }
        self.fixed_settings().changed_in(&next.fixed_settings())
    }

    pub fn fixed_settings(&self) -> FixedSettings {
        let server = &self.server;
        let store = self.redis.as_ref().map(|redis| {
            let urls: Vec<_> = redis.urls.iter().map(Url::as_str).collect();
            (urls, &redis.topology, &redis.site, redis.grace, redis.cached_sessions)
        });
        let settings: [(&str, &dyn std::fmt::Debug); _] = [
            ("server.listen", &server.listen),
            ("server.admin_listen", &server.admin_listen),
            ("server.soap_listen", &server.soap_listener.as_ref().map(|(address, _)| address)),
            ("server.acme.http_listen", &server.acme.as_ref().and_then(|acme| acme.http_listen)),
            ("server.workers", &server.workers),
            ("[store], or public_url with it,", &store),
        ];
        FixedSettings(
            settings
                .map(|(name, value)| (name.to_owned(), fingerprint(&format!("{value:?}"))))
                .into(),
        )
    }

    /// Carries over what `earlier` has fetched.
    pub fn take_over_from(&self, earlier: &Self) {
        for (partner, source) in self.partners.oidc_sources() {
            if let Some(old) = earlier.partners.named(&partner.name).and_then(|old| old.oidc()) {
                source.provider.take_over_from(&old.provider);
            }
        }
    }

    /// Whether whoever vouched for this person is still here, and still knows them.
    pub fn still_trusts(&self, identity: &Identity) -> bool {
        let claims = identity.claims();
        if identity.partner() == LOCAL {
            return self.login.as_ref().is_some_and(|login| {
                if claims.is_from_users_file {
                    login.users.contains_key(&claims.subject)
                } else {
                    login.ldap.is_some() && !login.users.contains_key(&claims.subject)
                }
            });
        }
        self.partners.named(identity.partner()).is_some_and(|partner| {
            // A CAS server need not have one.
            partner.source.is_some()
                && (partner.issuers.is_empty() || partner.issuers.contains(&claims.issuer))
                && partner
                    .oidc()
                    .is_none_or(|source| source.registration.admits(&claims.attributes))
        })
    }

    /// False if `next` is sure to trust everyone whom this one does, which saves reading every
    /// session.
    pub fn may_lose_someone_to(&self, next: &Self) -> bool {
        let has_lost_partner = self.partners.sources().any(|(old, _)| {
            !next.partners.named(&old.name).is_some_and(|new| {
                new.source.is_some()
                    && new.issuers == old.issuers
                    && required_claims(new) == required_claims(old)
            })
        });
        has_lost_partner
            || match (&self.login, &next.login) {
                (Some(old), Some(new)) => {
                    old.users.keys().any(|name| !new.users.contains_key(name))
                        || (old.ldap.is_some()
                            && (new.ldap.is_none() || new.users.len() != old.users.len()))
                }
                (old, _) => old.is_some(),
            }
    }

    /// Assertions are most of a session's size, so they are kept only if something passes them on.
    pub fn passes_assertions_on(&self) -> bool {
        let jwt_claims = self.apps.iter().flat_map(|app| app.jwt_claims.values());
        let released = self.partners.destinations().flat_map(|(_, destination)| {
            [&destination.attributes, &destination.saml1.query_attributes]
                .into_iter()
                .flat_map(|release| release.mappings.values())
                .map(|mapping| &mapping.template)
        });
        self.apps.iter().flat_map(|app| &app.deliveries).any(Delivery::passes_assertion_on)
            || jwt_claims.chain(released).any(|template| template.uses(&Field::Assertion))
    }
}

fn required_claims(partner: &Partner) -> Option<&Attributes> {
    partner.oidc().map(|source| &source.registration.required_claims)
}
