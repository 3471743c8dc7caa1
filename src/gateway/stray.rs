//! A request that no app covers, made by a page of an app whose link lacks its prefix.

use http::StatusCode;
use http::header::REFERER;
use url::Url;

use crate::config::{Config, Host, RewriteLinks};
use crate::identity::NormalizedPath;
use crate::net::Request;
use crate::proxy::UrlMap;
use crate::refusal::{Code, Refusal};
use crate::web::pages::redirect;
use crate::web::{Answer, fetch};

/// `refusal` is what the request gets if its `Referer` explains nothing.
pub fn answer(config: &Config, host: &Host, request: &Request, mut refusal: Refusal) -> Answer {
    let page = fetch::text(request.headers(), REFERER).strip_prefix(&host.origin);
    let page = page.filter(|path| path.starts_with('/')).and_then(|path| path.split('?').next());
    let index = page.and_then(|path| host.app_at(&NormalizedPath::literal(path)));
    let app = index.and_then(|index| config.apps.get(index));
    let Some(app) = app.filter(|app| app.is_moved() && refusal.code == Code::NotFound) else {
        return Err(refusal);
    };
    if app.rewrite_links != RewriteLinks::All {
        refusal.cause +=
            &format!("; a page of app `{}` links here, so set its rewrite_links = true", app.name);
        return Err(refusal);
    }
    let path =
        request.uri().path_and_query().and_then(|path| UrlMap::new(app).public_path(path.as_str()));
    let url = path.and_then(|path| Url::parse(&format!("{}{path}", host.origin)).ok());
    // With `..` it could lead back here.
    let url = url
        .filter(|url| host.app_at(&NormalizedPath::literal(url.path())) == index)
        .ok_or(refusal)?;
    let mut response = redirect(&url)?;
    // It keeps the method and the body.
    *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    Ok(response)
}
