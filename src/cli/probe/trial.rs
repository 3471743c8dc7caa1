//! One login and one logout, for what the app shows only to those who are logged in.

use http::StatusCode;
use http::header::AUTHORIZATION;
use url::Url;

use super::connection::DirectConnection;
use super::findings::{Findings, FoundForm};
use super::guess::logout_part;
use crate::crypto::base64;
use crate::delivery::form_login::browser::{
    AppBrowser, AppConnection, LoginOutcome, Visit, request_for,
};
use crate::delivery::form_login::page::{FieldKind, HtmlForm};
use crate::delivery::form_login::words::means_logout;
use crate::net::BoxError;

pub async fn log_in_and_out(
    found: &mut Findings,
    user: &str,
    password: &str,
) -> Result<(), BoxError> {
    let connection = found.connection.clone();
    let refused = || format!("the app refused the password for {user:?}; it was tried once").into();
    let Some(FoundForm { page, fields }) = &found.form else {
        if !found.challenges.contains("basic") {
            return Err(
                "no login form or Basic challenge was found to log in at; run this without --user"
                    .into(),
            );
        }
        let mut request = request_for(&connection.start, None)?;
        let credentials =
            format!("Basic {}", base64::encode(format!("{user}:{password}").as_bytes()));
        request.headers_mut().insert(AUTHORIZATION, credentials.try_into()?);
        let is_refused = connection.send(request).await?.status() == StatusCode::UNAUTHORIZED;
        return if is_refused { Err(refused()) } else { Ok(()) };
    };
    let page =
        connection.resolve(&connection.start, page).ok_or("the login page is on another server")?;
    let mut browser = AppBrowser::new(&connection);
    let LoginOutcome::Accepted(landing) = browser.log_in(&page, fields, user, password).await?
    else {
        return Err(refused());
    };
    found.has_logged_in = true;
    found.widen_to(&landing.url);
    let first = browser.open(&connection.start).await?;
    for visit in [&first, &landing] {
        found.read(&browser, visit);
    }
    for visit in [&first, &landing] {
        let Some((url, form)) = logout_in(&browser, visit) else { continue };
        match form {
            Some(form) => browser.submit(visit, form, &[]).await?,
            None => browser.open(&url).await?,
        };
        let entry = logout_part(&url);
        // Such an entry would log people out at every visit to that page.
        if [visit.url.path(), page.path(), &found.folder].contains(&entry.as_str()) {
            found.remarks.push(format!(
                "Its logout is a form posted to {entry}, which `logout` cannot tell from others."
            ));
        } else {
            found.widen_to(&url);
            found.logout = Some(entry);
        }
        break;
    }
    Ok(())
}

/// Where a logout goes, and its form if it is posted.
fn logout_in<'v>(
    browser: &AppBrowser<DirectConnection>,
    visit: &'v Visit,
) -> Option<(Url, Option<&'v HtmlForm>)> {
    let links = &visit.page.links;
    // A link's text alone may be the title of a page.
    let link = links.iter().find(|link| means_logout(&link.href)).or_else(|| {
        links.iter().find(|link| {
            means_logout(&link.text) && !link.href.starts_with('#') && link.text.trim().len() < 20
        })
    });
    let is_logout = |form: &&HtmlForm| {
        let mut buttons = form.fields.iter().filter(|field| field.kind == FieldKind::Submit);
        form.is_posted
            && (means_logout(&form.action) || buttons.any(|button| means_logout(&button.value)))
    };
    match visit.page.forms.iter().find(is_logout) {
        Some(form) => Some((browser.link_target(visit, &form.action)?, Some(form))),
        None => Some((browser.link_target(visit, &link?.href)?, None)),
    }
}
