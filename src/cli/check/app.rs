//! What `check --online` tries at an app.

use std::sync::Arc;

use bytes::Bytes;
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
    if let Ok(Ok(Some(page))) = tokio::time::timeout(TIMEOUT, first_page(app, upstream)).await {
        warnings.extend(advice(app, &page));
    }
    Ok(warnings)
}

fn advice(app: &App, page: &http::Response<Bytes>) -> Option<String> {
    if page.status() == StatusCode::NOT_FOUND
        && app.upstream_path.is_none()
        && app.url.path() != "/"
    {
        return Some(format!(
            "it has nothing at {}; if it lives at /, set upstream_path = \"/\"",
            app.url.path()
        ));
    }
    let is_elsewhere = app.is_moved() || app.upstream_host == UpstreamHost::Internal;
    if !is_elsewhere || app.rewrite_links != RewriteLinks::No {
        return None;
    }
    let rewritten = Rewriter::new(ContentKind::Html, &Arc::new(UrlMap::new(app)))
        .write(page.body(), true)
        .ok()?;
    (rewritten != *page.body()).then(|| {
        format!("its first page has links that miss {}; set rewrite_links = true", app.url)
    })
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

/// `None` if it only ever redirects.
async fn first_page(
    app: &App,
    upstream: &Endpoint,
) -> Result<Option<http::Response<Bytes>>, BoxError> {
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
        return Ok(Some(http::Response::from_parts(head, read_body(body, 1 << 20).await?)));
    }
    Ok(None)
}
