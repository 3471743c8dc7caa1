//! The endpoints for browsers and partners, and their pages. Knows nothing of proxying.

mod services;

mod transport;

mod session;

mod issue;
mod login;

mod logout;
mod metadata;
mod peers;

use http::Method;

use crate::config::INSTANCE_PATH;
use crate::net::Request;
use crate::protocol::saml1::Confirmation;
use crate::refusal::Code;
use crate::web::context::Visit;
use crate::web::form::Form;
use crate::web::paths::{CAS_LOGIN_PATH, HAND_OFF_PATH, LOGIN_PATH, LOGOUT_PATH, WHOAMI_PATH};
use crate::web::{Answer, pages};
use issue::cas::cas_validate;
use issue::saml1::responder::receive_soap;
use issue::saml1::transfer::transfer;
use login::cas::consume_cas;
use login::password::check_password;
use login::saml1::artifact::at_artifact_url;
use login::saml1::post::consume_post;
use login::saml2::logout::single_logout;
use login::saml2::sso::consume_saml2;
use login::start::login_page;
use login::wsfed::consume_wsfed;
use logout::log_out;
use metadata::own_metadata;
use session::cross_host::hand_off;

pub use login::challenge::{challenge, login_needed};
pub use login::dry_run::{Arrival, Rehearsal, rehearse};
pub use login::saml1::artifact::{carries_artifact, intercept_artifacts};
pub use services::Services;
pub use session::end::{leave, log_logout};
pub use session::find::find_session;
pub use session::pages::logged_out_page;
pub use session::saved_post::{is_marked, not_held, release_form};
pub use session::whoami::whoami;
pub use transport::verify::keep_metadata_fresh;

pub async fn serve(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let site = &services.config.site;
    let uri = request.uri().clone();
    let is_post = match *request.method() {
        Method::GET => false,
        Method::POST => true,
        // HEAD too, or a link checker would use up an artifact.
        ref other => {
            return Err(Code::WrongMethod.because(format!("{other} is not taken here")));
        }
    };
    match (uri.path(), is_post) {
        (path, true) if path == site.soap_url.path() => {
            Ok(receive_soap(services, request, visit).await)
        }
        (INSTANCE_PATH, true) => peers::answer_peer(services, request, visit).await,
        _ if visit.connection.is_back_channel => {
            Err(Code::NotFound.because("soap_listen serves only the back channel"))
        }
        (LOGIN_PATH, false) => login_page(services, &Form::of_query(&uri)?, visit).await,
        (HAND_OFF_PATH, false) => hand_off(services, &Form::of_query(&uri)?, visit).await,
        ("/_sso/jwks", false) => Ok(pages::json(&services.jwt_keys)),
        (LOGOUT_PATH | issue::cas::LOGOUT_PATH, _) => log_out(services, request, visit).await,
        (WHOAMI_PATH, false) => whoami(services, &request, visit),
        // Sessions open only where the main host can see them.
        _ if !visit.host.shares_session => {
            let mut main = services.config.hosts.main.url_of(uri.path());
            main.set_query(uri.query());
            pages::redirect(&main)
        }
        (metadata::METADATA_PATH, false) => Ok(own_metadata(services)),
        (path, _) if path == site.acs_url.path() => consume_saml2(services, request, visit).await,
        (path, _) if path == site.slo_url.path() => single_logout(services, request, visit).await,
        (path, _) if path == site.wsfed_url.path() => consume_wsfed(services, request, visit).await,
        (login::cas::CAS_PATH, _) => consume_cas(services, request, visit).await,
        (CAS_LOGIN_PATH, false) => {
            issue::cas::cas_login(services, &Form::of_query(&uri)?, visit).await
        }
        (issue::cas::VALIDATE_PATH, true) => Ok(cas_validate(services, request, visit).await),
        (LOGIN_PATH, true) => check_password(services, request, visit).await,
        (path, _) if path == site.artifact_url.path() => {
            at_artifact_url(services, request, visit).await
        }
        (path, true) if path == site.post_url.path() => {
            consume_post(services, request, visit).await
        }
        (path, false) if path == site.post_url.path() => {
            transfer(services, &Form::of_query(&uri)?, Confirmation::Bearer, visit).await
        }
        (path, _) if path == WHOAMI_PATH || path == site.soap_url.path() => {
            Err(Code::WrongMethod.because(format!("{} is not taken here", request.method())))
        }
        _ => Err(Code::NotFound.because("the gateway has no such endpoint")),
    }
}
