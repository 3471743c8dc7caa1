//! What a request for an app gets when it needs a login.

use http::{HeaderMap, Method};

use super::start::begin_login;
use crate::config::Host;
use crate::net::Request;
use crate::sso::Services;
use crate::sso::session::saved_post::save_post;
use crate::web::context::RequestContext;
use crate::web::pages::{redirect, unauthorized};
use crate::web::paths::login_url;
use crate::web::return_url::ReturnUrl;
use crate::web::{Answer, fetch};

pub async fn challenge(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    fetch::refuse_prefetch(request.headers())?;
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    let mut url = format!("{}{path}", context.host.origin);
    if !fetch::is_navigation(request.headers()) {
        return Ok(unauthorized(login_url(context.host, &url, None).as_str()));
    }
    let gets_page = fetch::is_browser(request.headers()) || fetch::is_office(request.headers());
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        url = save_post(services, request, url, context).await?;
    }
    // Only a script can see the URL's #fragment, which a partner's login form would lose.
    if gets_page {
        return services.pages.carry_fragment(&login_url(context.host, &url, None));
    }
    begin_login(services, &ReturnUrl::validate(&services.config, &url, None)?, None, context).await
}

/// The same for forward-auth. With the `original` headers, a page load gets a redirect.
pub fn login_needed(host: &Host, url: &str, original: Option<&HeaderMap>) -> Answer {
    let login_url = login_url(host, url, None);
    if original.is_some_and(fetch::is_navigation) {
        redirect(&login_url)
    } else {
        Ok(unauthorized(login_url.as_str()))
    }
}
