//! Kinds of value that several tables use.

use std::fmt::Display;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use jiff::SignedDuration;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use url::Url;

use super::file::{File, Result};
use crate::identity::Template;

/// A string that is parsed while the file is read, so that an error knows its line.
#[derive(Clone)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(serde::de::Error::custom)
    }
}

/// A table with a `value`, for which that template alone may stand.
pub struct Short<T>(pub T);

pub trait Shorthand {
    fn from_template(template: Template) -> Self;
}

impl<'de, T: Shorthand + Deserialize<'de>> Deserialize<'de> for Short<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);
        impl<'de, T: Shorthand + Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = T;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("a template such as \"{account}\", or a table with `value`")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<T, E> {
                text.parse().map(T::from_template).map_err(E::custom)
            }

            fn visit_map<M: MapAccess<'de>>(self, map: M) -> std::result::Result<T, M::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }
        deserializer.deserialize_any(Either(PhantomData)).map(Self)
    }
}

/// A list, for which a lone value may stand.
pub struct OneOrMore<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = Vec<T>;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("one value, or a list of them")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Vec<T>, E> {
                T::deserialize(text.into_deserializer()).map(|one| vec![one])
            }

            fn visit_map<M: MapAccess<'de>>(self, map: M) -> std::result::Result<Vec<T>, M::Error> {
                T::deserialize(MapAccessDeserializer::new(map)).map(|one| vec![one])
            }

            fn visit_seq<S: SeqAccess<'de>>(
                self,
                list: S,
            ) -> std::result::Result<Vec<T>, S::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(list))
            }
        }
        deserializer.deserialize_any(Either(PhantomData)).map(Self)
    }
}

/// A length of time that may be zero.
pub fn duration_or_zero<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<SignedDuration, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    value.as_str().and_then(parse_duration).ok_or_else(|| {
        serde::de::Error::custom(format!(
            "{value} is not a length of time up to a year; write it with a unit, as in \"90s\", \
             \"30m\", \"8h\" or \"7d\""
        ))
    })
}

/// From zero to a year.
pub fn parse_duration(text: &str) -> Option<SignedDuration> {
    let year = SignedDuration::from_hours(366 * 24);
    let text = text.trim();
    let days = || text.strip_suffix('d')?.parse::<u16>().ok().map(i64::from);
    let duration = text.parse().ok().or_else(|| Some(SignedDuration::from_hours(days()? * 24)));
    duration.filter(|duration| (SignedDuration::ZERO..=year).contains(duration))
}

pub fn duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<SignedDuration, D::Error> {
    Some(duration_or_zero(deserializer)?)
        .filter(SignedDuration::is_positive)
        .ok_or_else(|| serde::de::Error::custom("this length of time must be more than zero"))
}

#[derive(Clone, Copy, Deserialize)]
pub struct Duration(#[serde(deserialize_with = "duration")] pub SignedDuration);

impl Duration {
    pub fn or_seconds(given: Option<Self>, default: u64) -> std::time::Duration {
        given.map_or(std::time::Duration::from_secs(default), |given| given.0.unsigned_abs())
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct HttpUrl(pub Url);

impl TryFrom<String> for HttpUrl {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            format!("{text:?} is not a web address; write it as in \"https://host/path\"")
        })?;
        if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() {
            return Err("take the user name, password or #fragment out of this URL".to_owned());
        }
        Ok(Self(url))
    }
}

/// An address, or a range of them.
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let single = text.trim().parse::<IpAddr>().map(|address| address.to_canonical().into());
        single.or_else(|_| text.trim().parse()).map(Self).map_err(|_| {
            format!(
                "{text:?} is not an address or range; write it as in \"192.0.2.7\" or \
                 \"192.0.2.0/24\""
            )
        })
    }
}

#[derive(Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a secret is \"text\", { file = \"path\" } or { env = \"NAME\" }"
)]
#[derive(Clone)]
pub enum Secret {
    Text(String),
    File { file: String },
    Environment { env: String },
}

pub fn read_secret(secret: &Spanned<Secret>, file: &File) -> Result<String> {
    let value = match secret.get_ref() {
        Secret::Text(text) => text.clone(),
        Secret::File { file: name } => {
            let bytes = file.read(&Spanned::new(secret.span(), name.clone()))?;
            let text = crate::text::decode(&bytes)
                .map_err(|error| file.error(secret, format!("{name}: {error}")))?;
            text.trim_end_matches(['\r', '\n']).to_owned()
        }
        Secret::Environment { env } => std::env::var(env).map_err(|_| {
            file.error(
                secret,
                format!("the environment variable {env} is not set; set it for samlgate"),
            )
        })?,
    };
    if value.is_empty() {
        Err(file.error(secret, "this secret is empty; give it a value"))
    } else {
        Ok(value)
    }
}

/// The name of an app or a partner, which appears in logs, URLs and cookies.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> std::result::Result<Self, String> {
        if name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        {
            return Err(format!(
                "{name:?} cannot be a name; use letters, digits, `-`, `_` and `.`"
            ));
        }
        Ok(Self(name))
    }
}

pub fn socket_address(text: &Spanned<String>, file: &File) -> Result<SocketAddr> {
    text.get_ref().trim().parse().map_err(|_| {
        let examples = "\"127.0.0.1:8443\", \"0.0.0.0:443\" or \"[::]:443\"";
        file.error(
            text,
            format!("{:?} is not an address and port; write it as in {examples}", text.get_ref()),
        )
    })
}
