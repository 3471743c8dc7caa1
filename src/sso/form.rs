//! Parameters from a query string and a form body.

use http::{Method, Uri};

use crate::net::{BodyError, Request, read_body};
use crate::refusal::{Code, Refusal};
use crate::xml;

/// The size limit of a form that carries no message.
pub const SMALL: usize = 64 * 1024;

/// Room for the largest message, in base64 and then form-encoded.
pub const WITH_MESSAGE: usize = 2 * xml::MAX_BYTES;

pub struct Form(Vec<(String, String)>);

impl Form {
    pub fn of_query(uri: &Uri) -> Self {
        Self(
            form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
                .into_owned()
                .collect(),
        )
    }

    pub async fn read(request: Request, limit: usize) -> Result<Self, Refusal> {
        let mut form = Self::of_query(request.uri());
        if request.method() == Method::POST {
            form.0.extend(
                form_urlencoded::parse(&read_body(request.into_body(), limit).await?).into_owned(),
            );
        }
        Ok(form)
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    pub fn optional(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let mut values = self.all(name);
        let first = values.next();
        if values.any(|other| Some(other) != first) {
            return Err(
                Code::BadRequest.because(format!("the parameter {name} has more than one value"))
            );
        }
        Ok(first)
    }

    /// The text of a message that was posted in base64.
    pub fn xml(&self, name: &str) -> Result<String, Refusal> {
        let bytes = xml::decode_base64(self.required(name)?)
            .ok_or_else(|| Code::BadXml.because(format!("{name} is not base64")))?;
        Ok(xml::decode(&bytes)?)
    }

    pub fn required(&self, name: &str) -> Result<&str, Refusal> {
        self.optional(name)?
            .ok_or_else(|| Code::BadRequest.because(format!("the parameter {name} is missing")))
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge(_) => Code::TooLarge.because(error),
            BodyError::Slow => Code::SlowRequest.because(error),
            BodyError::Broken(_) => Code::BadRequest.because(error),
        }
    }
}
