//! The dates on which something in the configuration runs out.

use jiff::{SignedDuration, Timestamp};

use super::Config;

pub const CERTIFICATE_NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);
/// Federations publish metadata that is good for a week or two, so its end is always near.
const METADATA_NOTICE: SignedDuration = SignedDuration::from_hours(48);

pub struct Expiry {
    /// `tls`, `signing`, `partner` or `metadata`.
    pub kind: &'static str,
    pub owner: String,
    pub at: Timestamp,
}

impl Config {
    /// Of a partner's certificates only the longest-lived counts, since a rollover leaves old ones.
    pub fn expiries(&self) -> Vec<Expiry> {
        let mut all = Vec::new();
        let mut add = |kind, owner: &str, at: Option<Timestamp>| {
            all.extend(at.map(|at| Expiry { kind, owner: owner.to_owned(), at }))
        };
        add("tls", "server", self.server.tls_expires);
        add("signing", "site", self.site.keys.first().map(|key| key.expires));
        for partner in self.partners.all() {
            let remote = partner.remote();
            add("partner", &partner.name, remote.verifier.keys.iter().map(|key| key.expires).max());
            add("metadata", &partner.name, remote.valid_until);
        }
        all
    }

    pub fn expiry_warnings(&self, now: Timestamp) -> Vec<String> {
        let describe = |Expiry { kind, owner, at }| {
            let (what, notice) = match kind {
                "metadata" => (format!("the metadata of `{owner}`"), METADATA_NOTICE),
                "partner" => (format!("the last certificate of `{owner}`"), CERTIFICATE_NOTICE),
                _ => (format!("our {kind} certificate"), CERTIFICATE_NOTICE),
            };
            (at.duration_since(now) < notice).then(|| {
                format!("{what} {} at {at:.0}", if at < now { "expired" } else { "expires" })
            })
        };
        self.expiries().into_iter().filter_map(describe).collect()
    }
}
