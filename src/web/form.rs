//! Parameters from a query string and a form body.

use std::sync::Arc;

use http::Method;
use http::Uri;

use crate::crypto::base64;
use crate::crypto::digest::fingerprint;
use crate::net::BodyError;
use crate::net::Request;
use crate::net::read_body;
use crate::offload::Work;
use crate::offload::offload_if_large;
use crate::refusal::Code;
use crate::refusal::Refusal;
use crate::xml;

/// The size limit of a form that carries no message.
pub const SMALL: usize = 64 * 1024;

/// Room for the largest message, in base64 and then form-encoded.
pub const WITH_MESSAGE: usize = 2 * xml::MAX_BYTES;

const MAX_FIELDS: usize = 64;
/// Only these may be longer than [`SMALL`].
const MESSAGE_FIELDS: [&str; 3] = ["SAMLResponse", "SAMLRequest", "wresult"];

#[derive(Clone)]
pub struct Form {
    fields: Arc<[(String, String)]>,
    /// As it was sent.
    pub bytes: usize,
}

/// The XML in a form.
pub struct PostedXml {
    pub text: Arc<String>,
    pub fingerprint: String,
}

impl Form {
    pub fn of_query(uri: &Uri) -> Result<Self, Refusal> {
        Self::parse(uri.query().unwrap_or_default(), b"", |_| true)
    }

    /// For an app's URL, which may have any number of other parameters.
    pub fn of_query_named(uri: &Uri, names: &[&str]) -> Result<Self, Refusal> {
        Self::parse(uri.query().unwrap_or_default(), b"", |name| names.contains(&name))
    }

    pub async fn read(request: Request, limit: usize) -> Result<Self, Refusal> {
        let (head, body) = request.into_parts();
        if head.method != Method::POST {
            return Self::of_query(&head.uri);
        }
        let body = read_body(body, limit).await?;
        offload_if_large(Work::Scan(body.len()), move || {
            Self::parse(head.uri.query().unwrap_or_default(), &body, |_| true)
        })
        .await
    }

    fn parse(query: &str, body: &[u8], is_wanted: impl Fn(&str) -> bool) -> Result<Self, Refusal> {
        let pairs = form_urlencoded::parse(query.as_bytes()).chain(form_urlencoded::parse(body));
        let mut fields = Vec::new();
        for (name, value) in pairs.filter(|(name, _)| is_wanted(name)) {
            if fields.len() == MAX_FIELDS {
                return Err(
                    Code::TooLarge.because(format!("the form has more than {MAX_FIELDS} fields"))
                );
            }
            let limit = if MESSAGE_FIELDS.contains(&&*name) { WITH_MESSAGE } else { SMALL };
            if name.len() + value.len() > limit {
                return Err(Code::TooLarge.because(format!("a field has more than {limit} bytes")));
            }
            fields.push((name.into_owned(), value.into_owned()));
        }
        Ok(Self { fields: fields.into(), bytes: query.len() + body.len() })
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()))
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

    pub async fn base64_xml(&self, name: &'static str) -> Result<PostedXml, Refusal> {
        self.decode(name, move |value| {
            let bytes = base64::decode(value)
                .ok_or_else(|| Code::BadXml.because(format!("{name} is not base64")))?;
            Ok(xml::decode(&bytes)?)
        })
        .await
    }

    pub async fn plain_xml(&self, name: &'static str) -> Result<PostedXml, Refusal> {
        self.decode(name, |value| Ok(xml::decode(value.as_bytes())?)).await
    }

    async fn decode(
        &self,
        name: &'static str,
        decode: impl FnOnce(&str) -> Result<String, Refusal> + Send + 'static,
    ) -> Result<PostedXml, Refusal> {
        let form = self.clone();
        offload_if_large(Work::Scan(self.bytes), move || {
            let text = decode(form.required(name)?)?;
            Ok(PostedXml { fingerprint: fingerprint(&text), text: Arc::new(text) })
        })
        .await
    }

    pub fn required(&self, name: &str) -> Result<&str, Refusal> {
        self.optional(name)?
            .ok_or_else(|| Code::BadRequest.because(format!("the parameter {name} is missing")))
    }
}

impl PostedXml {
    /// Reads what the message claims, before any signature is checked.
    pub async fn peek<T: Send + 'static>(
        &self,
        read: fn(xml::Node) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let text = Arc::clone(&self.text);
        offload_if_large(Work::ParseXml(text.len()), move || {
            read(xml::parse(&text)?.root_element())
        })
        .await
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use http_body_util::{BodyExt, StreamBody};
    use hyper::body::Frame;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_body_that_takes_over_thirty_seconds_is_a_slow_request() {
        for (seconds, expected) in [(29, Ok("a=b")), (31, Err(("slow-request", 408)))] {
            let late = futures_util::stream::once(async move {
                tokio::time::sleep(Duration::from_secs(seconds)).await;
                Ok(Frame::data("a=b".into()))
            });
            let body = crate::net::Body::Stream(StreamBody::new(late).boxed());
            let read = read_body(body, SMALL).await.map_err(|error| {
                let code = Refusal::from(error).code;
                (code.name(), code.status())
            });
            assert_eq!(read, expected.map(Into::into));
        }
    }
}
