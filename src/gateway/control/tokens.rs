//! Makes, lists and revokes tokens, for the operator or after a reload.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::whose::Whose;
use crate::config::Config;
use crate::identity::{AccountMapper, Attributes, Claims, Identity};
use crate::net::BoxError;
use crate::sso::{EndedBy, log_token};
use crate::store::{ApiToken, MAX_TOKENS_PER_ACCOUNT, Store, TokenOrder};

#[derive(Serialize, Deserialize)]
pub struct NewToken {
    pub app: String,
    pub account: String,
    pub partner: Option<String>,
    pub label: String,
    pub attributes: Attributes,
    pub lifetime: SignedDuration,
}

#[derive(Serialize, Deserialize)]
pub struct TokenQuery {
    pub revoke: bool,
    pub whose: Whose,
    pub app: Option<String>,
    pub id: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ListedToken {
    pub id: String,
    pub app: String,
    pub account: String,
    pub partner: String,
    pub label: String,
    pub created: Timestamp,
    pub expires: Timestamp,
}

impl NewToken {
    pub(super) async fn create(self, config: &Config, store: &Store) -> Result<String, BoxError> {
        let app = config.apps.iter().find(|app| app.name == self.app && app.tokens);
        let app = app.ok_or_else(|| format!("no app called `{}` has tokens = true", self.app))?;
        let partner =
            self.partner.as_ref().or(app.login.names.first()).filter(|name| app.login.allows(name));
        let partner =
            partner.ok_or_else(|| format!("--partner must be one of {:?}", app.login.names))?;
        let issuer = config.partners.named(partner).and_then(|partner| partner.issuers.first());
        let claims = Claims {
            issuer: issuer.unwrap_or(&config.site.issuer).clone(),
            subject: self.account,
            attributes: self.attributes,
            ..Claims::default()
        };
        let owner = Identity::new(partner, claims, &AccountMapper::unchanged())
            .map_err(|refusal| refusal.cause)?;
        app.login.check_account(&owner).map_err(|refusal| refusal.cause)?;
        let order = TokenOrder {
            app: &app.name,
            label: &self.label,
            owner: &owner,
            lifetime: self.lifetime,
            is_by_operator: true,
        };
        let created = store.create_token(&order, Timestamp::now()).await?;
        let (token, stored) = created.ok_or_else(|| {
            format!("this account has {MAX_TOKENS_PER_ACCOUNT} tokens already; revoke one")
        })?;
        log_token("token created", &stored, EndedBy::Operator);
        Ok(token)
    }
}

impl TokenQuery {
    pub(super) async fn run(&self, store: &Store) -> Result<Vec<ListedToken>, BoxError> {
        let now = Timestamp::now();
        let mut tokens = store.all_tokens().await?;
        tokens.retain(|token| {
            now < token.expires
                && self.whose.covers(&token.partner, &token.account)
                && self.app.as_ref().is_none_or(|app| *app == token.app)
                && self.id.as_ref().is_none_or(|id| *id == token.id())
        });
        if self.revoke {
            revoke(store, &tokens, EndedBy::Operator).await?;
        }
        tokens.sort_by_key(|token| token.created);
        let list = |token: ApiToken| {
            let id = token.id();
            let ApiToken { app, account, partner, label, created, expires, .. } = token;
            ListedToken { id, app, account, partner, label, created, expires }
        };
        Ok(tokens.into_iter().map(list).collect())
    }
}

pub async fn revoke_untrusted_tokens(store: &Store, config: &Config) -> Result<(), BoxError> {
    let mut tokens = store.all_tokens().await?;
    tokens.retain(|token| token.has_lost_its_login(config));
    revoke(store, &tokens, EndedBy::Configuration).await
}

pub async fn remove_expired_tokens(store: &Store, now: Timestamp) -> Result<(), BoxError> {
    for token in store.all_tokens().await?.iter().filter(|token| token.expires <= now) {
        store.remove_token(token).await?;
    }
    Ok(())
}

async fn revoke(store: &Store, tokens: &[ApiToken], by: EndedBy) -> Result<(), BoxError> {
    for token in tokens {
        store.remove_token(token).await?;
        log_token("token revoked", token, by);
    }
    Ok(())
}
