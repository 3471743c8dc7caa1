//! The page that shows who someone is.

use http::StatusCode;
use http::header::ACCEPT;

use super::advice::advice_for;
use crate::net::Request;
use crate::sso::Services;
use crate::web::context::RequestContext;
use crate::web::pages::{Link, Notice, Whoami, json, unauthorized};
use crate::web::paths::{LOGIN_PATH, LOGOUT_PATH};
use crate::web::{Answer, fetch};

pub fn whoami(services: &Services, request: &Request, context: &RequestContext) -> Answer {
    match (&context.user, fetch::text(request.headers(), ACCEPT).contains("application/json")) {
        (Some(user), false) => services.pages.ask(
            "You are logged in",
            &Whoami {
                identity: user.identity(),
                logout: LOGOUT_PATH,
                advice: advice_for(&services.config, &user.data),
            },
        ),
        (Some(user), true) => {
            let identity = user.identity();
            let claims = user.identity().claims();
            Ok(json(&serde_json::json!({
                "account": identity.account(),
                "partner": identity.partner(),
                "issuer": claims.issuer,
                "subject": claims.subject,
                "auth_method": claims.auth_method,
                "auth_time": format!("{:.0}", claims.auth_time),
                "expires": format!("{:.0}", user.session.expires),
                "attributes": claims.attributes,
                "advice": advice_for(&services.config, &user.data),
            })))
        }
        (None, false) => {
            let link = Some(Link { text: "Log in".to_owned(), url: LOGIN_PATH.to_owned() });
            let mut page = services.pages.show(
                "You are not logged in",
                &Notice { text: "This browser has no session here.", link },
            )?;
            *page.status_mut() = StatusCode::UNAUTHORIZED;
            Ok(page)
        }
        (None, true) => Ok(unauthorized(context.host.url_of(LOGIN_PATH).as_str())),
    }
}
