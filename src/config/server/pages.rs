//! `[pages]`: the operator's branding.

use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::unusable;
use crate::crypto::base64;

const MAX_LOGO_BYTES: usize = 256 * 1024;

#[derive(Clone)]
pub struct Branding {
    pub name: Option<String>,
    /// A `data:` URL, so that pages stay self-contained.
    pub logo: Option<String>,
    pub stylesheet: String,
    pub help: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    name: Option<String>,
    logo: Option<Spanned<String>>,
    stylesheet: Option<Spanned<String>>,
    help: Option<String>,
}

impl Raw {
    pub fn check(self, file: &File) -> Result<Branding> {
        Ok(Branding {
            name: self.name,
            logo: self.logo.map(|name| logo(&name, file)).transpose()?,
            stylesheet: self
                .stylesheet
                .map(|name| stylesheet(&name, file))
                .transpose()?
                .unwrap_or_default(),
            help: self.help,
        })
    }
}

fn logo(name: &Spanned<String>, file: &File) -> Result<String> {
    let bytes = file.read(name)?;
    let kind = match name.get_ref().to_lowercase().rsplit('.').next() {
        _ if bytes.len() > MAX_LOGO_BYTES => {
            return Err(unusable(name, "it is over 256 KiB; make it smaller", file));
        }
        Some("svg") => "svg+xml",
        Some("png") => "png",
        Some("jpg" | "jpeg") => "jpeg",
        _ => return Err(unusable(name, "a logo is an .svg, .png or .jpg file", file)),
    };
    Ok(format!("data:image/{kind};base64,{}", base64::encode(&bytes)))
}

fn stylesheet(name: &Spanned<String>, file: &File) -> Result<String> {
    let text =
        crate::text::decode(&file.read(name)?).map_err(|error| unusable(name, error, file))?;
    if text.to_lowercase().contains("</style") {
        return Err(unusable(name, "it must be CSS alone; take out the style tags", file));
    }
    // Browsers hash a page's style after doing the same.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
