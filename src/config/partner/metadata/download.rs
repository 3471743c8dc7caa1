//! Fetches metadata over HTTP.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    LAST_MODIFIED, LOCATION,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::net::{BoxError, ClientTls, Endpoint, OutboundProxy, Request, is_loopback};
use crate::protocol::metadata::MAX_BYTES;

const TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REDIRECTS: usize = 3;
const ACCEPTED: &str = "application/samlmetadata+xml, application/xml;q=0.9, */*;q=0.8";

/// The only type that MDQ's SAML profile lets a client ask for.
const ACCEPTED_BY_MDQ: &str = "application/samlmetadata+xml";

#[derive(Clone)]
pub struct Download {
    pub url: Url,
    pub tls: ClientTls,
    pub proxy: Option<Arc<OutboundProxy>>,
    /// Whether a signature will be checked, so that plain HTTP will do.
    pub is_signed: bool,
    pub is_mdq: bool,
}

/// What a conditional request asks about (RFC 9110, section 8.8).
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Validator {
    Etag(String),
    LastModified(String),
}

pub enum Downloaded {
    Document(Vec<u8>, Option<Validator>),
    NotModified,
}

impl Validator {
    fn of(headers: &HeaderMap) -> Option<Self> {
        let text = |name| Some(headers.get(name)?.to_str().ok()?.to_owned());
        // A document that changed within the second of the answer may change again in it.
        let date =
            || text(LAST_MODIFIED).filter(|changed| text(DATE).is_some_and(|now| now != *changed));
        text(ETAG).map(Self::Etag).or_else(|| date().map(Self::LastModified))
    }
}

impl Download {
    /// Whether nobody on the way could change what comes from `url` unnoticed.
    pub fn is_safe(&self, url: &Url) -> bool {
        url.scheme() == "https" || (url.scheme() == "http" && (self.is_signed || is_loopback(url)))
    }

    /// Blocks. It has a thread of its own, since the caller may or may not be inside a runtime.
    pub fn run(&self, known: Option<&Validator>) -> Result<Downloaded, String> {
        let run = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(self.follow_redirects(known))
        };
        let outcome = std::thread::scope(|scope| scope.spawn(run).join());
        let outcome = outcome.unwrap_or_else(|_| Err("the download failed".into()));
        outcome.map_err(|problem| format!("cannot fetch {}: {problem}", self.url))
    }

    async fn follow_redirects(&self, known: Option<&Validator>) -> Result<Downloaded, BoxError> {
        let mut url = self.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let endpoint = Endpoint::new(url.clone(), &self.tls)?.through(self.proxy.as_ref());
            let response = endpoint
                .call(
                    request(if self.is_mdq { ACCEPTED_BY_MDQ } else { ACCEPTED }, known)?,
                    TIMEOUT,
                    MAX_BYTES,
                )
                .await?;
            let location = response.headers().get(LOCATION);
            let next = location.and_then(|next| url.join(next.to_str().ok()?).ok());
            match (response.status(), next) {
                (StatusCode::OK, _) => {
                    let validator = Validator::of(response.headers());
                    return Ok(Downloaded::Document(decompress(response)?, validator));
                }
                (StatusCode::NOT_MODIFIED, _) if known.is_some() => {
                    return Ok(Downloaded::NotModified);
                }
                (status, Some(next)) if status.is_redirection() => {
                    if !self.is_safe(&next) || (url.scheme(), next.scheme()) == ("https", "http") {
                        let problem = "is not https, so it was not followed";
                        return Err(
                            format!("HTTP {status} leads to {next}, which {problem}").into()
                        );
                    }
                    url = next;
                }
                (StatusCode::NOT_FOUND, _) if self.is_mdq => {
                    return Err("HTTP 404; the server knows no entity with this `issuer`".into());
                }
                (status, _) if endpoint.is_proxied() && !endpoint.is_tls() => {
                    return Err(
                        format!("HTTP {status}, from the server or from outbound_proxy").into()
                    );
                }
                (status, _) => return Err(format!("HTTP {status}").into()),
            }
        }
        Err(format!("more than {MAX_REDIRECTS} redirects").into())
    }
}

fn request(accepted: &'static str, known: Option<&Validator>) -> Result<Request, BoxError> {
    let mut request = Request::default();
    let headers = request.headers_mut();
    headers.insert(ACCEPT, HeaderValue::from_static(accepted));
    headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    match known {
        Some(Validator::Etag(tag)) => headers.insert(IF_NONE_MATCH, tag.try_into()?),
        Some(Validator::LastModified(date)) => headers.insert(IF_MODIFIED_SINCE, date.try_into()?),
        None => None,
    };
    Ok(request)
}

fn decompress(response: http::Response<Bytes>) -> Result<Vec<u8>, BoxError> {
    let (head, body) = response.into_parts();
    let coding =
        head.headers.get(CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase());
    match coding.as_deref() {
        None | Some(b"" | b"identity") => Ok(body.into()),
        Some(b"gzip" | b"x-gzip") => read_within_limit(flate2::read::MultiGzDecoder::new(&*body))
            .map_err(|error| format!("unpacking its gzip: {error}").into()),
        Some(other) => {
            Err(format!("its Content-Encoding is {}, not gzip", other.escape_ascii()).into())
        }
    }
}

pub fn read_within_limit(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES { Err(too_large()) } else { Ok(bytes) }
}

pub fn too_large() -> std::io::Error {
    std::io::Error::other(format!("it is larger than {} MB", MAX_BYTES >> 20))
}
