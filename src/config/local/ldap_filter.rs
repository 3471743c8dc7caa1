//! LDAP search filters, as they are configured.

use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::identity::{Field, Identity};
use crate::refusal::{Code, Refusal};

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

/// A filter whose placeholders are facts about the person who logged in.
pub struct Lookup {
    filter: Filter,
    fields: Vec<(String, Field)>,
}

impl Lookup {
    pub fn check(at: &Spanned<String>, file: &File) -> Result<Self> {
        let placeholders = at.get_ref().split('{').skip(1).filter_map(|rest| rest.split_once('}'));
        let names: Vec<_> = placeholders.map(|(name, _)| name).collect();
        let field = |name: &&str| match name.parse() {
            Ok(Field::Account | Field::Jwt | Field::Assertion) => Err(file.error(
                at,
                "a lookup comes before the account is known; use {subject}, {uid} or {attr.NAME}",
            )),
            Ok(field) => Ok(((*name).to_owned(), field)),
            Err(problem) => Err(file.error(at, problem)),
        };
        let fields = names.iter().map(field).collect::<Result<_>>()?;
        let expected = if names.is_empty() { &["attr.email"] } else { names.as_slice() };
        Ok(Self {
            filter: Filter::check(Some(at.clone()), "(mail={attr.email})", expected, file)?,
            fields,
        })
    }

    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().map(|(_, field)| field)
    }

    pub fn filter_for(&self, identity: &Identity) -> std::result::Result<String, Refusal> {
        let mut values = Vec::new();
        for (name, field) in &self.fields {
            let [value] = <[_; 1]>::try_from(field.values(identity)).map_err(|all| {
                Code::NoAccount.because(format!(
                    "`lookup` needs one value of {{{name}}}, and there are {}",
                    all.len()
                ))
            })?;
            values.push((name.as_str(), value));
        }
        Ok(self
            .filter
            .fill(&values.iter().map(|(name, value)| (*name, value.as_ref())).collect::<Vec<_>>()))
    }
}
