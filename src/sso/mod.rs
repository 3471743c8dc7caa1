//! The endpoints for browsers and partners, and their pages. Knows nothing of proxying.

mod admit;
mod artifact_consumer;
mod assertion_guard;
mod back_channel;
mod callers;
mod cas_login;
mod cas_server;
mod challenge;
mod cookies;
mod ending;
mod entry;
mod hand_off;
mod held_form;
mod instances;
mod issued;
mod logged_out;
mod logout;
mod loops;
mod own_metadata;
mod password;
mod pending;
mod post_consumer;
mod post_to_target;
mod queries;
mod receiver;
mod refresh;
mod rehearsal;
mod repost;
mod saml2_login;
mod services;
mod single_logout;
mod transfer;
mod whoami;
mod wsfed_login;

use http::Method;

use crate::config::INSTANCE_PATH;
use crate::net::Request;
use crate::protocol::saml1::Confirmation;
use crate::refusal::Code;
use crate::web::context::Visit;
use crate::web::form::Form;
use crate::web::paths::{CAS_LOGIN_PATH, HAND_OFF_PATH, LOGIN_PATH, LOGOUT_PATH, WHOAMI_PATH};
use crate::web::{Answer, pages};
use artifact_consumer::at_artifact_url;
use cas_login::consume_cas;
use cas_server::cas_validate;
use entry::login_page;
use instances::run_errand;
use logout::log_out;
use password::check_password;
use post_consumer::consume_post;
use receiver::receive_soap;
use saml2_login::consume_saml2;
use wsfed_login::consume_wsfed;

pub use artifact_consumer::carries_artifact;
pub use artifact_consumer::intercept_artifacts;
pub use assertion_guard::{guard_assertion, is_guarded};
pub use challenge::challenge;
pub use challenge::login_needed;
pub use cookies::find_session;
pub use held_form::is_marked;
pub use held_form::not_held;
pub use held_form::release_form;
pub use logout::leave;
pub use logout::log_logout;
pub use logout::logged_out_page;
pub use refresh::keep_metadata_fresh;
pub use rehearsal::{Arrival, Rehearsal, rehearse};
pub use services::Services;
pub use whoami::whoami;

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
        (INSTANCE_PATH, true) => run_errand(services, request, visit).await,
        _ if visit.connection.is_back_channel => {
            Err(Code::NotFound.because("soap_listen serves only the back channel"))
        }
        (LOGIN_PATH, false) => login_page(services, &Form::of_query(&uri)?, visit).await,
        (HAND_OFF_PATH, false) => hand_off::hand_off(services, &Form::of_query(&uri)?, visit).await,
        ("/_sso/jwks", false) => Ok(pages::json(&services.jwt_keys)),
        (LOGOUT_PATH | cas_server::LOGOUT_PATH, _) => log_out(services, request, visit).await,
        (WHOAMI_PATH, false) => whoami(services, &request, visit),
        // Sessions open only where the main host can see them.
        _ if !visit.host.shares_session => {
            let mut main = services.config.hosts.main.url_of(uri.path());
            main.set_query(uri.query());
            pages::redirect(&main)
        }
        (own_metadata::METADATA_PATH, false) => Ok(own_metadata::own_metadata(services)),
        (path, _) if path == site.acs_url.path() => consume_saml2(services, request, visit).await,
        (path, _) if path == site.slo_url.path() => {
            single_logout::single_logout(services, request, visit).await
        }
        (path, _) if path == site.wsfed_url.path() => consume_wsfed(services, request, visit).await,
        (cas_login::CAS_PATH, _) => consume_cas(services, request, visit).await,
        (CAS_LOGIN_PATH, false) => {
            cas_server::cas_login(services, &Form::of_query(&uri)?, visit).await
        }
        (cas_server::VALIDATE_PATH, true) => Ok(cas_validate(services, request, visit).await),
        (LOGIN_PATH, true) => check_password(services, request, visit).await,
        (path, _) if path == site.artifact_url.path() => {
            at_artifact_url(services, request, visit).await
        }
        (path, true) if path == site.post_url.path() => {
            consume_post(services, request, visit).await
        }
        (path, false) if path == site.post_url.path() => {
            transfer::transfer(services, &Form::of_query(&uri)?, Confirmation::Bearer, visit).await
        }
        (path, _) if path == WHOAMI_PATH || path == site.soap_url.path() => {
            Err(Code::WrongMethod.because(format!("{} is not taken here", request.method())))
        }
        _ => Err(Code::NotFound.because("the gateway has no such endpoint")),
    }
}
