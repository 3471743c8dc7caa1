//! The gateway's own tokens. Only a hash of each is stored.
//!
//! A token is [`TOKEN_PREFIX`], its entry's name, and a secret. The name is a hash of its owner and
//! one of a few numbers, so a person's tokens are found, and limited, without an index.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::table::{IfPresent, Table};
use super::{Error, Store};
use crate::config::Config;
use crate::crypto::digest::{is_same_secret, sha256, sha256_of_list};
use crate::crypto::{base64, random};
use crate::identity::{Attributes, Claims, Identity, LOCAL};

/// Lets secret scanners find a token, and keeps one from being passed to an app.
pub const TOKEN_PREFIX: &str = "sgt_";
pub const MAX_TOKENS_PER_ACCOUNT: u8 = 20;
const NAME_CHARACTERS: usize = 18;

#[derive(Clone, Serialize, Deserialize)]
pub struct ApiToken {
    /// SHA-256 of the whole token, in base64url.
    digest: String,
    pub app: String,
    pub label: String,
    pub created: Timestamp,
    pub expires: Timestamp,
    pub is_by_operator: bool,
    pub partner: String,
    pub account: String,
    issuer: String,
    subject: String,
    auth_method: String,
    auth_time: Timestamp,
    attributes: Attributes,
    is_from_users_file: bool,
}

/// What a new token is for.
pub struct TokenOrder<'a> {
    pub app: &'a str,
    pub label: &'a str,
    pub owner: &'a Identity,
    pub lifetime: SignedDuration,
    pub is_by_operator: bool,
}

impl ApiToken {
    /// Names it in lists and logs, and says nothing of the token.
    pub fn id(&self) -> String {
        self.digest.chars().filter(char::is_ascii_alphanumeric).take(12).collect()
    }

    pub fn identity(&self) -> Identity {
        let Self {
            partner,
            account,
            issuer,
            subject,
            auth_method,
            auth_time,
            attributes,
            is_from_users_file,
            ..
        } = self.clone();
        let claims = Claims {
            issuer,
            subject,
            auth_method,
            auth_time,
            attributes,
            is_from_users_file,
            ..Claims::default()
        };
        Identity::restore(partner, account, claims)
    }

    pub fn is_trusted_by(&self, config: &Config) -> bool {
        if self.is_by_operator {
            !self.has_lost_its_login(config)
        } else {
            config.still_trusts(&self.identity())
        }
    }

    /// Only then is it deleted, so that a mistyped issuer costs nobody their tokens.
    pub fn has_lost_its_login(&self, config: &Config) -> bool {
        match self.partner.as_str() {
            // A machine is in no users file.
            LOCAL if self.is_by_operator => config.login.is_none(),
            LOCAL => !config.still_trusts(&self.identity()),
            name => config.partners.named(name).is_none_or(|partner| partner.source.is_none()),
        }
    }
}

fn entry_names(partner: &str, account: &str) -> impl Iterator<Item = String> + use<> {
    let owner = u64::from_be_bytes(
        sha256_of_list(&[partner, account]).first_chunk().copied().unwrap_or_default(),
    );
    (0..MAX_TOKENS_PER_ACCOUNT).map(move |number| format!("{owner:016x}{number:02x}"))
}

pub fn token_entry(token: &str) -> Option<&str> {
    token.strip_prefix(TOKEN_PREFIX)?.get(..NAME_CHARACTERS)
}

impl Store {
    /// Returns the token itself, which nothing keeps. `None` if its owner has too many.
    pub async fn create_token(
        &self,
        order: &TokenOrder<'_>,
        now: Timestamp,
    ) -> Result<Option<(String, ApiToken)>, Error> {
        let owner = order.owner;
        let Claims {
            issuer, subject, auth_method, auth_time, attributes, is_from_users_file, ..
        } = owner.claims().clone();
        let mut stored = ApiToken {
            digest: String::new(),
            app: order.app.to_owned(),
            label: order.label.to_owned(),
            created: now,
            expires: now + order.lifetime,
            is_by_operator: order.is_by_operator,
            partner: owner.partner().to_owned(),
            account: owner.account().to_owned(),
            issuer,
            subject,
            auth_method,
            auth_time,
            attributes,
            is_from_users_file,
        };
        for expired in self.tokens_of(owner).await?.iter().filter(|token| token.expires <= now) {
            self.remove_token(expired).await?;
        }
        for name in entry_names(owner.partner(), owner.account()) {
            let token = format!("{TOKEN_PREFIX}{name}{}", random::hex::<24>());
            stored.digest = base64::encode_url(sha256(token.as_bytes()));
            if self.set_entry(Table::ApiTokens, &name, &stored, IfPresent::Keep).await? {
                return Ok(Some((token, stored)));
            }
        }
        Ok(None)
    }

    /// Expired or not.
    pub async fn find_token(&self, token: &str) -> Result<Option<ApiToken>, Error> {
        let Some(name) = token_entry(token) else { return Ok(None) };
        let digest = base64::encode_url(sha256(token.as_bytes()));
        let stored: Option<ApiToken> = self.entry(Table::ApiTokens, name).await?;
        Ok(stored.filter(|stored| is_same_secret(stored.digest.as_bytes(), digest.as_bytes())))
    }

    pub async fn tokens_of(&self, owner: &Identity) -> Result<Vec<ApiToken>, Error> {
        let named = self.named_tokens_of(owner.partner(), owner.account()).await?;
        Ok(named.into_iter().map(|(_, token)| token).collect())
    }

    pub async fn all_tokens(&self) -> Result<Vec<ApiToken>, Error> {
        Ok(self.entries(Table::ApiTokens).await?.into_iter().map(|(_, token)| token).collect())
    }

    pub async fn remove_token(&self, token: &ApiToken) -> Result<(), Error> {
        for (name, stored) in self.named_tokens_of(&token.partner, &token.account).await? {
            if stored.digest == token.digest {
                self.remove_entry(Table::ApiTokens, &name).await?;
                self.bearers.end_where(|known| known.entry.as_deref() == Some(&name));
            }
        }
        Ok(())
    }

    /// Cuts the streams of tokens that another node has revoked. To be called every second.
    pub async fn sweep_bearers(&self, now: Timestamp) {
        for held in self.bearers.sweep(now).iter().filter(|held| held.confirmed_until <= now) {
            let Some(name) = &held.entry else { continue };
            let Ok(stored) = self.entry::<ApiToken>(Table::ApiTokens, name).await else { return };
            if stored.is_none_or(|stored| stored.created > held.session.opened) {
                self.bearers.end_where(|known| Arc::ptr_eq(&known.session, &held.session));
            }
        }
    }

    async fn named_tokens_of(
        &self,
        partner: &str,
        account: &str,
    ) -> Result<Vec<(String, ApiToken)>, Error> {
        let read = |name: String| async move {
            let token: Option<ApiToken> = self.entry(Table::ApiTokens, &name).await?;
            Ok::<_, Error>(
                token
                    .filter(|token| token.partner == partner && token.account == account)
                    .map(|token| (name, token)),
            )
        };
        Ok(futures_util::future::try_join_all(entry_names(partner, account).map(read))
            .await?
            .into_iter()
            .flatten()
            .collect())
    }
}
