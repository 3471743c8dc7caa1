//! The sessions that tokens stand for at this node. They are never stored: a token is checked
//! again to get one back. They spare most requests that check, and let a token's end cut its streams.

use std::sync::Arc;

use dashmap::DashMap;
use jiff::{SignedDuration, Timestamp};

use super::data::SessionData;
use super::session::Session;
use super::token::Token;
use crate::identity::Identity;

/// Beyond this, tokens that are new to the node are refused until others are dropped.
const MAX_SESSIONS: usize = 200_000;
const KEPT_UNUSED: SignedDuration = SignedDuration::from_mins(5);

pub type TokenDigest = [u8; 32];

#[derive(Default)]
pub struct BearerSessions(DashMap<TokenDigest, BearerSession>);

#[derive(Clone)]
pub struct BearerSession {
    pub session: Arc<Session>,
    /// Until then the token need not be checked again.
    pub confirmed_until: Timestamp,
    /// For one of our own tokens, its name in the store.
    pub entry: Option<Arc<str>>,
}

impl BearerSessions {
    pub fn get(&self, digest: &TokenDigest) -> Option<BearerSession> {
        self.0.get(digest).map(|known| known.clone())
    }

    /// The session that the token has already stays if it says the same, since streams may be watching it.
    pub fn confirm(
        &self,
        digest: TokenDigest,
        new: BearerSession,
    ) -> Result<Arc<Session>, super::Error> {
        if !self.0.contains_key(&digest) && self.0.len() >= MAX_SESSIONS {
            return Err(super::Error::Full(format!("{MAX_SESSIONS} tokens in use")));
        }
        let mut known = self.0.entry(digest).or_insert_with(|| new.clone());
        if known.session.is_over(new.session.opened)
            || !known.session.says_the_same_as(&new.session)
        {
            known.session.end();
            known.session = new.session;
        }
        known.confirmed_until = new.confirmed_until;
        Ok(Arc::clone(&known.session))
    }

    pub fn end(&self, digest: &TokenDigest) {
        if let Some((_, known)) = self.0.remove(digest) {
            known.session.end();
        }
    }

    pub fn end_where(&self, is_meant: impl Fn(&BearerSession) -> bool) {
        self.0.retain(|_, known| {
            let is_ending = is_meant(known);
            if is_ending {
                known.session.end();
            }
            !is_ending
        });
    }

    /// Drops what is no longer used, and returns what a request or a stream still holds.
    pub(super) fn sweep(&self, now: Timestamp) -> Vec<BearerSession> {
        let mut held = Vec::new();
        self.0.retain(|_, known| {
            let is_held = Arc::strong_count(&known.session) > 1;
            held.extend(is_held.then(|| known.clone()));
            is_held || known.session.is_live(now, KEPT_UNUSED)
        });
        held
    }
}

impl BearerSession {
    /// With the stand-in for a cookie, from which the app's cookies and the upstream follow.
    pub fn open(
        digest: TokenDigest,
        identity: Identity,
        now: Timestamp,
        expires: Timestamp,
    ) -> Result<Arc<Session>, super::Error> {
        let data = SessionData::new(identity, String::new());
        Ok(Arc::new(Session::new(Token::of_digest(digest).id(), &data, now, expires)?))
    }
}
