//! LDAP search filters, as they are configured.

use toml::Spanned;

use crate::config::load::file::{File, Result};

/// A search filter with placeholders.
pub struct Filter(String);

impl Filter {
    /// Fills in escaped values, in one pass so that a value cannot bring a placeholder of its own.
    pub fn fill(&self, values: &[(&str, &str)]) -> String {
        let mut pieces = self.0.split('{');
        let mut filter = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match values.iter().find_map(|(name, value)| {
                Some((value, piece.strip_prefix(name)?.strip_prefix('}')?))
            }) {
                Some((value, rest)) => filter.extend([&*ldap3::ldap_escape(*value), rest]),
                None => filter.extend(["{", piece]),
            }
        }
        filter
    }

    pub fn check(
        given: Option<Spanned<String>>,
        default: &str,
        names: &[&str],
        file: &File,
    ) -> Result<Self> {
        let Some(at) = given else { return Ok(Self(default.to_owned())) };
        let filter = Self(at.get_ref().clone());
        let filled = filter.fill(&names.iter().map(|name| (*name, "x")).collect::<Vec<_>>());
        if filled == filter.0 || filled.contains('{') || ldap3::parse_filter(&filled).is_err() {
            return Err(file.error(
                &at,
                format!(
                    "this must be an LDAP filter that uses {{{}}}, as in \"{default}\"",
                    names.join("} or {")
                ),
            ));
        }
        Ok(filter)
    }
}
