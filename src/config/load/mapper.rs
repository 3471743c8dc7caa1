//! Mappings and scripts, wherever a table has them.

use std::collections::{BTreeMap, HashMap};

use regex::Regex;
use serde::Deserialize;
use toml::Spanned;

use super::file::{File, Result};
use super::keys::unusable;
use super::values::{Parsed, Short, Shorthand};
use crate::identity::{Field, Mapping, Release, Script, Template};

pub type RawMapping = Spanned<Short<Raw>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    value: Parsed<Template>,
    pattern: Option<Parsed<Regex>>,
    table: Option<Table>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "a table is { \"from\" = \"to\" }, or the name of a TOML file with such lines"
)]
enum Table {
    File(String),
    Inline(HashMap<String, String>),
}

impl Shorthand for Raw {
    fn from_template(template: Template) -> Self {
        Self { value: Parsed(template), pattern: None, table: None }
    }
}

pub fn mapping(raw: RawMapping, file: &File) -> Result<Mapping> {
    let at = Spanned::new(raw.span(), ());
    let Short(Raw { value, pattern, table }) = raw.into_inner();
    if value.0.fields().any(|field| *field == Field::Jwt) {
        return Err(file.error(&at, "{jwt} is for an app's headers alone; take it out"));
    }
    let whole = pattern.map(|Parsed(pattern)| {
        Regex::new(&format!("^(?:{pattern})$")).map_err(|error| file.error(&at, error))
    });
    let table = match table {
        Some(Table::File(name)) => Some(file.include(&Spanned::new(at.span(), name))?.parse()?),
        Some(Table::Inline(table)) => Some(table),
        None => None,
    };
    Ok(Mapping { template: value.0, pattern: whole.transpose()?, table })
}

pub fn script(name: Option<Spanned<String>>, decides: bool, file: &File) -> Result<Option<Script>> {
    let Some(name) = name else { return Ok(None) };
    let source =
        crate::text::decode(&file.read(&name)?).map_err(|error| unusable(&name, error, file))?;
    Script::compile(name.get_ref(), &source, decides)
        .map(Some)
        .map_err(|problem| unusable(&name, problem, file))
}

pub fn release(
    mappings: BTreeMap<String, RawMapping>,
    script_name: Option<Spanned<String>>,
    file: &File,
) -> Result<Release> {
    let mappings = mappings
        .into_iter()
        .map(|(name, raw)| Ok((name, mapping(raw, file)?)))
        .collect::<Result<_>>()?;
    Ok(Release { mappings, script: script(script_name, false, file)? })
}
