//! What a request's headers say about how a browser came to make it.

use http::HeaderMap;
use http::header::{
    ACCEPT, ORIGIN, REFERER, SEC_WEBSOCKET_KEY, UPGRADE_INSECURE_REQUESTS, USER_AGENT,
};

use crate::config::Host;
use crate::refusal::{Code, Refusal};

pub fn text(headers: &HeaderMap, name: impl http::header::AsHeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Whether the answer will be shown as a page, so that a login page would be seen.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    // Browsers send Sec-Fetch-Mode to https and localhost alone.
    if let Some(mode) = headers.get("sec-fetch-mode") {
        return mode == "navigate";
    }
    let accept = text(headers, ACCEPT);
    let agent = text(headers, USER_AGENT);
    if headers.contains_key(SEC_WEBSOCKET_KEY)
        || text(headers, "x-requested-with") == "XMLHttpRequest"
    {
        return false;
    }
    // A bare `*/*` is a script in a browser of today; from Internet Explorer or a tool, a page.

    accept.contains("html")
        || agent.contains("MSIE")
        || (matches!(accept, "" | "*/*") && !has_modern_engine(headers))
}

pub fn has_modern_engine(headers: &HeaderMap) -> bool {
    ["Gecko/", "AppleWebKit/"].iter().any(|engine| text(headers, USER_AGENT).contains(engine))
}

/// Whether the client says that it wants a page. [`is_navigation`] also takes silence for that.
pub fn asks_for_page(headers: &HeaderMap) -> bool {
    is_navigation(headers)
        && (is_browser(headers)
            || headers.contains_key("sec-fetch-mode")
            || text(headers, ACCEPT).contains("html"))
}

/// Whether it is a page load by a browser, which can be trusted to follow a page that moves on
/// by itself. Other clients are served with redirects alone.
pub fn is_browser(headers: &HeaderMap) -> bool {
    headers.contains_key(UPGRADE_INSECURE_REQUESTS)
}

/// Office follows a link's redirects itself, and then opens the last address in a browser.
pub fn is_office(headers: &HeaderMap) -> bool {
    let agent = text(headers, USER_AGENT);
    ["ms-office", "MSOffice", "Microsoft Office"].iter().any(|name| agent.contains(name))
}

/// For a request that would log someone in or out, which only a person's own choice may do.
pub fn refuse_prefetch(headers: &HeaderMap) -> Result<(), Refusal> {
    let is_prefetch =
        ["sec-purpose", "purpose", "x-purpose", "x-sec-purpose", "x-moz"].into_iter().any(|name| {
            let purpose = text(headers, name).to_ascii_lowercase();
            ["prefetch", "preview"].iter().any(|word| purpose.contains(word))
        });
    if is_prefetch {
        Err(Code::Prefetch.because("a prefetch may not log anyone in or out"))
    } else {
        Ok(())
    }
}

/// Whether a page of `host` made the request, if the browser says.
pub fn is_from(host: &Host, headers: &HeaderMap) -> Option<bool> {
    let by_fetch =
        headers.get("sec-fetch-site").map(|site| site == "same-origin" || site == "none");
    let by_origin = || headers.get(ORIGIN).map(|origin| *origin == host.origin);
    let by_referrer = || {
        headers.get(REFERER).map(|page| page.as_bytes().starts_with(host.url.as_str().as_bytes()))
    };
    by_fetch.or_else(by_origin).or_else(by_referrer)
}

/// Whether a browser posted this from another site, and so withheld our cookies.
pub fn is_foreign_post(request: &crate::net::Request, host: &Host) -> bool {
    request.method() == http::Method::POST
        && (is_browser(request.headers()) || is_from(host, request.headers()) == Some(false))
}
