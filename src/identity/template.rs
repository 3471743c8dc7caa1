//! Text with `{placeholders}` that an identity fills in.

use std::borrow::Cow;
use std::str::FromStr;

use super::Identity;
use crate::crypto::base64;

pub(super) const FIELDS: [(&str, Field); 8] = [
    ("account", Field::Account),
    ("subject", Field::Subject),
    ("uid", Field::Uid),
    ("issuer", Field::Issuer),
    ("partner", Field::Partner),
    ("auth_method", Field::AuthMethod),
    ("assertion", Field::Assertion),
    ("jwt", Field::Jwt),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Text(String),
    Field(Field),
}

/// One fact about an identity, with no value, one or several.
#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Account,
    Subject,
    Uid,
    Issuer,
    Partner,
    AuthMethod,
    Assertion,
    /// Has a value only in a header, since it is made for one app.
    Jwt,
    Attribute(String),
}

impl Template {
    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    pub fn uses(&self, wanted: &Field) -> bool {
        self.fields().any(|field| field == wanted)
    }

    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        self.0.iter().filter_map(|part| match part {
            Part::Field(field) => Some(field),
            Part::Text(_) => None,
        })
    }

    /// One text for each value of the template's attribute; none if a field has no value.
    ///
    /// Where several attributes have several values, the first gives the rows, and the values of
    /// the others are joined by commas.
    pub fn expand(&self, identity: &Identity) -> Vec<String> {
        let mut rows = vec![String::new()];
        for part in &self.0 {
            let values = match part {
                Part::Text(text) => vec![Cow::from(text)],
                Part::Field(field) => field.values(identity),
            };
            rows = match rows.as_slice() {
                _ if values.is_empty() => return Vec::new(),
                [row] => values.iter().map(|value| format!("{row}{value}")).collect(),
                _ => rows.iter().map(|row| format!("{row}{}", values.join(","))).collect(),
            };
        }
        rows
    }
}

impl From<Field> for Template {
    fn from(field: Field) -> Self {
        Self(vec![Part::Field(field)])
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(mut rest: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once('{') {
            text.push_str(&before.replace("}}", "}"));
            if let Some(after) = after.strip_prefix('{') {
                text.push('{');
                rest = after;
                continue;
            }
            let (name, after) = after
                .split_once('}')
                .ok_or("a `{` is never closed; write `{{` for the character itself")?;
            parts.push(Part::Text(std::mem::take(&mut text)));
            parts.push(Part::Field(name.parse()?));
            rest = after;
        }
        parts.push(Part::Text(text + rest.replace("}}", "}").as_str()));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Ok(Self(parts))
    }
}

impl Field {
    pub fn values<'a>(&self, identity: &'a Identity) -> Vec<Cow<'a, str>> {
        let claims = identity.claims();
        let value = match self {
            Self::Account => identity.account().into(),
            Self::Partner => identity.partner().into(),
            Self::Subject => Cow::from(&claims.subject),
            Self::Issuer => Cow::from(&claims.issuer),
            Self::AuthMethod => Cow::from(&claims.auth_method),
            Self::Uid => {
                first_dn_value(&claims.subject).map_or(Cow::from(&claims.subject), Cow::from)
            }
            Self::Assertion => {
                claims.assertions.first().map(base64::encode).unwrap_or_default().into()
            }
            Self::Jwt => Cow::default(),
            Self::Attribute(name) => {
                // An empty value must not yield an account that everyone without one shares.
                let values = claims.attributes.get(name).into_iter().flatten();
                return values.filter(|value| !value.is_empty()).map(Cow::from).collect();
            }
        };
        if value.is_empty() { Vec::new() } else { vec![value] }
    }
}

impl FromStr for Field {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if let Some(attribute) = name.strip_prefix("attr.").filter(|rest| !rest.is_empty()) {
            return Ok(Self::Attribute(attribute.to_owned()));
        }
        let known = FIELDS.into_iter().find(|(known, _)| *known == name);
        known.map(|(_, field)| field).ok_or_else(|| {
            let names = FIELDS.map(|(name, _)| name).join(", ");
            format!("`{name}` is not a fact about a person; use attr.NAME or one of: {names}")
        })
    }
}

/// The unescaped value of a distinguished name's first component (RFC 4514), if `name` is one.
///
/// A lone `a=b` is not taken for a name, since base64 and e-mail addresses can look like that; nor
/// is a first component with several values, since no one of them is unique.
pub fn first_dn_value(name: &str) -> Option<String> {
    split_dn(name).map(|(value, _)| value)
}

/// That value, and the name of the entry's parent.
pub fn split_dn(name: &str) -> Option<(String, &str)> {
    let mut rest = after_attribute_type(name)?.trim_ascii_start().as_bytes();
    let mut value = Vec::new();
    let mut significant = 0;
    loop {
        let (byte, after) = match rest {
            [b',', after @ ..] => {
                let parent = str::from_utf8(after).ok()?;
                after_attribute_type(parent)?;
                value.truncate(significant);
                let value = String::from_utf8(value).ok().filter(|value| !value.is_empty())?;
                return Some((value, parent));
            }
            [] | [b'+' | b'"', ..] | [b'\\'] => return None,
            [b'\\', high, low, after @ ..]
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (u8::from_str_radix(str::from_utf8(&[*high, *low]).ok()?, 16).ok()?, after)
            }
            [b'\\', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
        };
        value.push(byte);
        if !rest.starts_with(b" ") {
            significant = value.len();
        }
        rest = after;
    }
}

fn after_attribute_type(component: &str) -> Option<&str> {
    let (kind, value) = component.split_once('=')?;
    let kind = kind.trim_ascii();
    let plain = kind.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    (plain && !kind.is_empty()).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(template: &str, identity: &Identity) -> Vec<String> {
        template.parse::<Template>().unwrap().expand(identity)
    }

    #[test]
    fn uid_is_the_first_value_of_a_dn_and_otherwise_the_whole_subject() {
        for (subject, uid) in [
            ("uid=amAdmin,ou=People,dc=xmldap,dc=org", "amAdmin"),
            ("CN=Doe\\, Jane , O=Acme", "Doe, Jane"),
            ("cn=Ren\\C3\\A9,o=x", "René"),
            ("cn=admin\\ ,o=x", "admin "),
        ] {
            assert_eq!(expand("{uid}", &Identity::example(subject, &[])), [uid]);
        }
        for whole in [
            "alice",
            "x=admin",
            "YWRtaW4=",
            "cn=admin+sn=2,o=x",
            "cn=\"admin,o=\",o=x",
            "a=admin,b",
        ] {
            assert_eq!(expand("{uid}", &Identity::example(whole, &[])), [whole]);
        }
    }

    #[test]
    fn a_template_gives_a_row_for_each_value_and_none_for_an_absent_attribute() {
        let alice = Identity::example("alice", &[("groups", &["a", "{account}"])]);
        assert_eq!(
            expand("{{{account}}}:{attr.groups}", &alice),
            ["{alice}:a", "{alice}:{account}"]
        );
        assert!(expand("x{attr.absent}", &alice).is_empty());
    }

    #[test]
    fn a_mistaken_placeholder_is_named() {
        assert!("{acount}".parse::<Template>().unwrap_err().contains("`acount`"));
        assert!("{account".parse::<Template>().unwrap_err().contains("never closed"));
    }
}
