//! A request of the gateway's own to one upstream, as `check --online` makes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::HOST;

use super::ajp::Peer;
use super::balance::{Additions, Sharing, send_to};
use super::pool::Pool;
use crate::config::{App, UpstreamHost};
use crate::net::{BoxError, Endpoint, Request, Response};

pub async fn fetch_from(
    app: &App,
    upstream: &Endpoint,
    mut request: Request,
) -> Result<Response, BoxError> {
    if app.upstream_host == UpstreamHost::Public {
        request.headers_mut().insert(HOST, app.url.authority().try_into()?);
    }
    let pool = Arc::new(Pool::new(upstream.clone(), app, 1));
    let peer = Peer { address: Ipv4Addr::LOCALHOST.into(), server: &app.url, user: None };
    let answered = send_to(
        &pool,
        request.into(),
        &Additions { lines: b"", peer, inward: None, sharing: Sharing::Pooled },
        false,
    )
    .await;
    Ok(answered.map_err(|(refusal, _)| refusal.cause)?.response)
}
