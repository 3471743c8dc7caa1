//! What `check --online` tries at an app.

use std::sync::Arc;

use http::header::LOCATION;
use http::{HeaderValue, Method, StatusCode};
use jiff::SignedDuration;

use super::server::{TIMEOUT, Tried, call};
use crate::config::{App, RewriteLinks, UpstreamHost};
use crate::net::{BoxError, Endpoint, Request, read_body};
use crate::proxy::{ContentKind, Rewriter, UrlMap, fetch_from};

const MAX_REDIRECTS: usize = 3;

pub async fn try_app(app: &App, upstream: &Endpoint) -> Tried {
    let mut warnings = match upstream.url.scheme() {
        "ajp" => try_ajp(app, upstream).await?,
        _ => call(upstream, SignedDuration::MAX).await?,
    };
    let is_elsewhere = app.is_moved() || app.upstream_host == UpstreamHost::Internal;
    if is_elsewhere && app.rewrite_links == RewriteLinks::No {
        let looked = tokio::time::timeout(TIMEOUT, has_broken_links(app, upstream)).await;
        if matches!(looked, Ok(Ok(true))) {
            warnings.push(format!(
                "its first page has links that miss {}; set rewrite_links = true",
                app.url
            ));
        }
    }
    Ok(warnings)
}

async fn try_ajp(app: &App, upstream: &Endpoint) -> Tried {
    let mut request = Request::default();
    *request.method_mut() = Method::HEAD;
    let answer = tokio::time::timeout(TIMEOUT, fetch_from(app, upstream, request)).await;
    let answer = answer
        .map_err(|_| format!("no answer within {TIMEOUT:?}"))?
        .map_err(|error| error.to_string())?;
    let is_refused = answer.status() == StatusCode::FORBIDDEN;
    Ok(is_refused
        .then(|| "it answers 403, as Tomcat does to a wrong ajp_secret".to_owned())
        .into_iter()
        .collect())
}

async fn has_broken_links(app: &App, upstream: &Endpoint) -> Result<bool, BoxError> {
    let mut url = upstream.url.join(app.upstream_path.as_deref().unwrap_or(app.url.path()))?;
    for _ in 0..=MAX_REDIRECTS {
        let mut request = Request::default();
        // Only the path of a redirect is taken, so no other server is called.
        *request.uri_mut() = url[url::Position::BeforePath..url::Position::AfterQuery].parse()?;
        if app.upstream_path.as_deref() == Some("/") {
            let prefix = HeaderValue::try_from(app.url.path().trim_end_matches('/'))?;
            request.headers_mut().insert("x-forwarded-prefix", prefix);
        }
        let (head, body) = fetch_from(app, upstream, request).await?.into_parts();
        if let Some(next) = head.headers.get(LOCATION) {
            url = url.join(next.to_str()?)?;
            continue;
        }
        let page = read_body(body, 1 << 20).await?;
        return Ok(Rewriter::new(ContentKind::Html, &Arc::new(UrlMap::new(app)))
            .write(&page, true)?
            != page);
    }
    Ok(false)
}
