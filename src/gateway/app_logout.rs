//! What the browser gets at an app's logout URL, once our session has ended.

use http::HeaderMap;
use http::header::SET_COOKIE;

use crate::config::Host;
use crate::sso::{self, Services};
use crate::web::context::RequestContext;
use crate::web::{Answer, fetch};

#[derive(Clone, Copy, PartialEq)]
pub enum AppLogout {
    /// It goes on to the provider's logout, whatever the app answers.
    Page,
    /// It goes on if the app redirects, since the next page would log the client in again.
    MaybePage,
    /// A script's request, or one from another site, gets the app's own answer.
    Local,
}

impl AppLogout {
    pub fn of(headers: &HeaderMap, host: &Host) -> Self {
        if !fetch::is_navigation(headers) || fetch::is_from(host, headers) == Some(false) {
            Self::Local
        } else if fetch::asks_for_page(headers) {
            Self::Page
        } else {
            Self::MaybePage
        }
    }

    /// For a request that the rules keep from the app.
    pub async fn without_app(self, services: &Services, context: &RequestContext<'_>) -> Answer {
        if self == Self::Page && sso::ProviderSession::find(services, context).await.is_some() {
            return sso::log_out_elsewhere(services, None, context).await;
        }
        sso::logged_out_page(services)
    }

    pub async fn after_app(
        self,
        answer: Answer,
        services: &Services,
        context: &RequestContext<'_>,
    ) -> Answer {
        let is_redirect = answer.as_ref().is_ok_and(|response| response.status().is_redirection());
        if self == Self::Local || (self == Self::MaybePage && !is_redirect) {
            return answer;
        }
        let mut onward = sso::log_out_elsewhere(services, None, context).await?;
        match answer {
            Ok(response) => {
                let cookies = response.headers().get_all(SET_COOKIE).iter();
                onward.headers_mut().extend(cookies.map(|cookie| (SET_COOKIE, cookie.clone())));
            }
            Err(refusal) => context.log_refusal(&refusal),
        }
        Ok(onward)
    }
}
