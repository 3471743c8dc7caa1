//! The one server that `probe` calls, with the headers that the gateway would send it.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{HOST, LOCATION, ORIGIN, REFERER};
use url::{Position, Url};

use crate::config::UpstreamHost;
use crate::delivery::form_login::browser::{AppConnection, MAX_PAGE_BYTES};
use crate::net::{BoxError, ClientTls, Endpoint, Request};
use crate::refusal::{Code, Refusal};

const TIMEOUT: Duration = Duration::from_secs(10);

/// Its URLs are those of the upstream.
#[derive(Clone)]
pub struct DirectConnection {
    endpoint: Endpoint,
    pub start: Url,
    pub public: Url,
    pub host: UpstreamHost,
}

impl DirectConnection {
    pub fn new(start: &Url, public: &Url) -> Result<Self, BoxError> {
        Ok(Self {
            endpoint: Endpoint::new(start.join("/")?, &ClientTls::default())?,
            start: start.clone(),
            public: public.clone(),
            host: UpstreamHost::Public,
        })
    }

    /// The app writes its own address with the Host that it was sent, and with either scheme.
    fn at_upstream(&self, url: Url) -> Url {
        if url.host() != self.public.host()
            || ![self.public.port(), self.start.port(), None].contains(&url.port())
        {
            return url;
        }
        let moved =
            format!("{}{}", &self.start[..Position::BeforePath], &url[Position::BeforePath..]);
        Url::parse(&moved).unwrap_or(url)
    }

    fn add_headers(&self, request: &mut Request) -> Result<(), BoxError> {
        let headers = request.headers_mut();
        headers.insert("x-forwarded-host", self.public.authority().try_into()?);
        headers.insert("x-forwarded-proto", self.public.scheme().try_into()?);
        if self.host == UpstreamHost::Internal {
            return Ok(());
        }
        headers.insert(HOST, self.public.authority().try_into()?);
        for name in [ORIGIN, REFERER] {
            if let Some(value) = headers.get_mut(name) {
                let public_origin = &self.public[..Position::BeforePath];
                *value = value
                    .to_str()?
                    .replacen(&self.start[..Position::BeforePath], public_origin, 1)
                    .try_into()?;
            }
        }
        Ok(())
    }
}

impl AppConnection for DirectConnection {
    fn root(&self) -> &Url {
        &self.start
    }

    fn resolve(&self, base: &Url, link: &str) -> Option<Url> {
        base.join(link).ok().map(|url| self.at_upstream(url)).filter(|url| self.contains(url))
    }

    async fn send(&self, mut request: Request) -> Result<http::Response<Bytes>, Refusal> {
        self.add_headers(&mut request).map_err(|error| Code::Internal.because(error))?;
        let answer = self.endpoint.call(request, TIMEOUT, MAX_PAGE_BYTES).await;
        let mut answer = answer
            .map_err(|error| Code::AppUnreachable.because(format!("{}: {error}", self.endpoint)))?;
        if let Some(location) = answer.headers_mut().get_mut(LOCATION)
            && let Ok(url) = Url::parse(&String::from_utf8_lossy(location.as_bytes()))
            && let Ok(value) = HeaderValue::try_from(self.at_upstream(url).as_str())
        {
            *location = value;
        }
        Ok(answer)
    }

    fn contains(&self, url: &Url) -> bool {
        url.origin() == self.start.origin()
    }
}
