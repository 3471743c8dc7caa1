//! Sends one request to an app and streams its answer back.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, StatusCode, Uri, Version};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, Incoming, SizeHint};

use super::clean::remove_hop_by_hop;
use super::cookies::drop_forged_set_cookies;
use super::pool::{Link, Pool};
use super::{Client, IdentityHeaders};
use crate::config::{App, Host};
use crate::net::{Body, BoxError, Request, Response, explain};
use crate::refusal::{Code, Refusal};

/// How long a connection may have been idle for a request that can be sent again if it is stale.
const IDLE_IF_REPEATABLE: Duration = Duration::from_secs(60);
/// For any other request: shorter than any server's keep-alive time, so it is not being closed.
const IDLE_OTHERWISE: Duration = Duration::from_millis(500);

/// The way to one app.
pub struct Proxy {
    pools: Vec<Arc<Pool>>,
}

impl Proxy {
    pub fn new(app: &App, workers: usize) -> Self {
        let pool = |endpoint| Arc::new(Pool::new(Clone::clone(endpoint), app, workers));
        Self { pools: app.upstreams.iter().map(pool).collect() }
    }

    /// `request` must have been through [`super::clean`].
    pub async fn forward(
        &self,
        mut request: Request,
        app: &App,
        host: &Host,
        client: Client,
        identity: Option<&IdentityHeaders>,
    ) -> Result<Response, Refusal> {
        prepare(&mut request);
        let headers = request.headers_mut();
        if app.headers.iter().any(|header| header.name == AUTHORIZATION) {
            headers.remove(AUTHORIZATION);
        }
        headers.insert(HOST, host.authority.clone());
        client.announce(host, headers);
        if let Some(identity) = identity {
            identity.add_to(headers);
        }
        let may_share = !headers.get_all(AUTHORIZATION).iter().any(authenticates_connection);

        let pool =
            self.pools.first().ok_or_else(|| Code::Internal.because("the app has no upstream"))?;
        let (response, link) = send(pool, request).await?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return Err(Code::AppUnreachable.because("the app switched protocols unasked"));
        }
        let (mut head, body) = response.into_parts();
        head.version = Version::HTTP_11;
        if head.headers.contains_key(TRANSFER_ENCODING) {
            head.headers.remove(CONTENT_LENGTH);
        }
        remove_hop_by_hop(&mut head.headers);
        drop_forged_set_cookies(&mut head.headers);
        let body =
            Relay { body, link: may_share.then(|| (Arc::clone(pool), link)), is_done: false };
        Ok(Response::from_parts(head, Body::Stream(body.boxed())))
    }
}

/// Makes the request HTTP/1.1 in origin form, whatever it came as.
fn prepare(request: &mut Request) {
    *request.version_mut() = Version::HTTP_11;
    if request.uri().authority().is_some() {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    // Left to itself, hyper would drop the body of a GET that states no length.
    if !request.body().is_end_stream() && request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// NTLM and Kerberos log a connection in, so whoever used it next would be that person.
fn authenticates_connection(credentials: &HeaderValue) -> bool {
    let scheme = credentials.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"NTLM") || scheme.eq_ignore_ascii_case(b"Negotiate")
}

async fn send(
    pool: &Pool,
    mut request: Request,
) -> Result<(http::Response<Incoming>, Link), Refusal> {
    let is_repeatable = request.method().is_safe() && request.body().is_end_stream();
    if let Some(mut link) =
        pool.reuse(if is_repeatable { IDLE_IF_REPEATABLE } else { IDLE_OTHERWISE })
    {
        let (head, body) = request.into_parts();
        let spare = is_repeatable.then(|| Request::from_parts(head.clone(), Body::default()));
        request = match link.send(Request::from_parts(head, body)).await {
            Ok(response) => return Ok((response, link)),
            // hyper hands a request back if none of it was written.
            Err(mut failure) => {
                match failure.take_message().or(spare.filter(|_| !timed_out(failure.error()))) {
                    Some(request) => request,
                    None => return Err(refusal(pool, failure.error())),
                }
            }
        };
    }
    let mut link = Box::pin(pool.connect()).await.map_err(|error| refusal(pool, &error))?;
    let response = link.send(request).await.map_err(|failure| refusal(pool, failure.error()))?;
    Ok((response, link))
}

fn timed_out(error: &(dyn Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    causes.any(|cause| {
        cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::TimedOut)
    })
}

fn refusal(pool: &Pool, error: &(dyn Error + 'static)) -> Refusal {
    let code = if timed_out(error) { Code::AppTimeout } else { Code::AppUnreachable };
    code.because(format!("upstream {}: {}", pool.endpoint.url, explain(error)))
}

/// An app's response body, which gives its connection back when it has been read to the end.
struct Relay {
    body: Incoming,
    link: Option<(Arc<Pool>, Link)>,
    is_done: bool,
}

impl hyper::body::Body for Relay {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let poll = Pin::new(&mut self.body).poll_frame(context);
        self.is_done = matches!(poll, Poll::Ready(None));
        poll.map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some((pool, link)) = self.link.take()
            && (self.is_done || self.body.is_end_stream())
        {
            pool.release(link);
        }
    }
}
