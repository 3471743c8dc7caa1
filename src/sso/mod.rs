//! The gateway's own endpoints, for browsers and partners: the table of routes. Knows nothing of
//! proxying.

mod services;

mod sealed;
mod transport;

mod propagation;

mod next;

mod session;

mod issue;
mod login;

mod authenticate;
mod front_page;
mod instance_api;
mod logout;
mod metadata;
mod own_tokens;

use http::Method;

use crate::config::{INSTANCE_PATH, SAML2_SSO_PATH, WSFED_LOGIN_PATH};
use crate::net::Request;
use crate::protocol::oidc::request::client_keys;
use crate::protocol::saml1::Confirmation;
use crate::refusal::{Code, Refusal};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{json, redirect};
use crate::web::paths::{
    CAS_LOGIN_PATH, CROSS_HOST_PATH, JWKS_PATH, LOGIN_PATH, LOGOUT_PATH, OIDC_KEYS_PATH,
    OIDC_LOGOUT_PATH, TOKENS_PATH, WHOAMI_PATH, passive_target,
};
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};
use issue::saml1::transfer::transfer;
use next::Next;

pub use authenticate::{authenticate, authenticate_client};
pub use front_page::front_page;
pub use login::challenge::{challenge, login_needed};
pub use login::dry_run::{DryRun, ReceivedForm, dry_run};
pub use login::oidc::logout::back_from_logout;
pub use login::oidc::provider::keep_keys_fresh;
pub use login::oidc::refresh::refresh_streams;
pub use login::saml1::artifact::{carries_artifact, intercept_artifacts};
pub use logout::log_out_elsewhere;
pub use propagation::back_channel::tell_sites_later;
pub use services::Services;
pub use session::cross_host::hand_off_to_called_host;
pub use session::end::{EndedBy, local_logout, log_logout, log_password_deleted, log_token};
pub use session::pages::logged_out_page;
pub use session::provider_session::ProviderSession;
pub use session::saved_post::{is_saved_post_url, post_not_saved, restore_post};
use session::whoami::whoami;
pub use transport::refresh::keep_metadata_fresh;

pub async fn serve(services: &Services, request: Request, context: &RequestContext<'_>) -> Answer {
    let asks_for_page = fetch::asks_for_page(request.headers());
    let next = match route(services, request, context).await {
        Err(refusal)
            if asks_for_page
                && let Some(login) = login::pending::login_to_restart(services, context).await =>
        {
            match passive_target(&login.return_to) {
                // A second try would end on a page of ours, and the site would get no answer.
                Some(waiting) => Next::Respond(redirect(&waiting)?),
                None => {
                    let cause = refusal.cause;
                    tracing::info!(request = %context.id, cause, "a login is begun again");
                    Next::LogIn(login)
                }
            }
        }
        Err(refusal) if let Some(url) = login::pending::after_passive_login(context) => {
            // That is how a provider says that nobody is logged in.
            if refusal.code != Code::PartnerRefused {
                context.log_refusal(&refusal);
            }
            Next::Respond(redirect(&url)?)
        }
        next => next?,
    };
    match next {
        Next::Respond(response) => Ok(response),
        Next::LogOut(left, answer) => {
            logout::through_sites(services, left, None, Some(answer), context).await
        }
        Next::LogIn(login) => login::start::ask_to_log_in(services, &login, context).await,
    }
}

#[derive(Clone, Copy)]
enum Verb {
    Get,
    Post,
}

async fn route(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    use Verb::{Get, Post};
    let site = &services.config.site;
    let wrong_method =
        |method: &Method| Code::WrongMethod.because(format!("{method} is not taken here"));
    let verb = match *request.method() {
        Method::GET => Get,
        Method::POST => Post,
        // HEAD too, or a link checker would use up an artifact.
        ref other => return Err(wrong_method(other)),
    };
    let uri = request.uri().clone();
    if ![WHOAMI_PATH, JWKS_PATH, metadata::METADATA_PATH].contains(&uri.path()) {
        fetch::refuse_prefetch(request.headers())?;
    }
    let query = || Form::of_query(&uri);
    let answer = match (uri.path(), verb) {
        // The back channel.
        (path, Post) if path == site.soap_url.path() => {
            Ok(issue::saml1::responder::receive_soap(services, request, context).await)
        }
        (INSTANCE_PATH, Post) => instance_api::answer_instance(services, request, context).await,
        _ if context.connection.is_back_channel => {
            Err(Code::NotFound.because("soap_listen serves only the back channel"))
        }

        // At every host.
        (LOGIN_PATH, Get) => login::start::login_page(services, &query()?, context).await,
        (CROSS_HOST_PATH, Get) => {
            return session::cross_host::cross_host_sso(services, &query()?, context).await;
        }
        (JWKS_PATH, Get) => services.jwt_keys.as_ref().map(json).ok_or_else(|| {
            Code::Unavailable.because("the key comes from Redis, which has not been reached yet")
        }),
        (LOGOUT_PATH | issue::cas::CAS_LOGOUT_PATH, _) => {
            logout::handle_logout(services, request, context).await
        }
        (WHOAMI_PATH, Get) => whoami(services, &request, context),
        // Sessions open only where the main host can see them.
        _ if !context.host.shares_session => {
            let mut main = services.config.hosts.main.url_of(uri.path());
            main.set_query(uri.query());
            redirect(&main)
        }
        (metadata::METADATA_PATH, Get) => metadata::own_metadata(services, &query()?),
        (TOKENS_PATH, _) => return own_tokens::tokens_page(services, request, context).await,
        (OIDC_KEYS_PATH, Get) => Ok(json(&client_keys(&site.keys))),

        // Logins that arrive, and their logouts.
        (LOGIN_PATH, Post) => login::password::check_password(services, request, context).await,
        (path, Post) if path == site.post_url.path() => {
            login::saml1::post::consume_post(services, request, context).await
        }
        (path, _) if path == site.acs_url.path() => {
            login::saml2::sso::consume_saml2(services, request, context).await
        }
        (path, _) if path == site.slo_url.path() => {
            login::saml2::logout::single_logout(services, request, context).await
        }
        (path, _) if path == site.wsfed_url.path() => {
            login::wsfed::consume_wsfed(services, request, context).await
        }
        (path, _) if path == site.oidc_url.path() => {
            login::oidc::callback::consume_code(services, request, context).await
        }
        (OIDC_LOGOUT_PATH, Post) => {
            Ok(login::oidc::logout::back_channel(services, request, context).await)
        }
        (OIDC_LOGOUT_PATH, Get) => {
            login::oidc::logout::front_channel(services, &query()?, context).await
        }
        (login::cas::CAS_PATH, _) => login::cas::consume_cas(services, request, context).await,

        // Logins that we pass on.
        (path, _) if path == site.artifact_url.path() => {
            return at_artifact_url(services, request, context).await;
        }
        (path, Get) if path == site.post_url.path() => {
            return transfer(services, &query()?, Confirmation::Bearer, context).await;
        }
        (SAML2_SSO_PATH, _) => {
            return issue::saml2::sso::single_sign_on(services, request, context).await;
        }
        (path, _) if path == site.idp_slo_url.path() => {
            return issue::saml2::logout::single_logout(services, request, context).await;
        }
        (WSFED_LOGIN_PATH, _) => {
            return issue::wsfed::serve_wsfed(services, request, context).await;
        }
        (CAS_LOGIN_PATH, Get) => {
            return issue::cas::serve_login(services, &query()?, context).await;
        }
        (path, Get) if issue::cas::SERVICE_VALIDATE_PATHS.contains(&path) => {
            Ok(issue::cas::serve_service_validate(services, &query()?, context).await)
        }
        (issue::cas::VALIDATE_PATH, Post) => {
            Ok(issue::cas::serve_validate(services, request, context).await)
        }

        (path, _) if path == WHOAMI_PATH || path == site.soap_url.path() => {
            Err(wrong_method(request.method()))
        }
        _ => Err(Code::NotFound.because("the gateway has no such endpoint")),
    };
    answer.map(Next::Respond)
}

/// Sun's servlet is the artifact consumer and the transfer service in one.
async fn at_artifact_url(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let site = &services.config.site;
    let is_browser_post = request.method() == Method::POST && fetch::is_browser(request.headers());
    let form = Form::read(request, form::SMALL).await?;
    if !form.has(&site.artifact_parameter) {
        return transfer(services, &form, Confirmation::Artifact, context).await;
    }
    let answer = if is_browser_post && needs_repost(&form, None, context) {
        let fields = [site.artifact_parameter.as_str(), &site.target_parameter];
        repost(&services.pages, &form, &fields, &site.artifact_url).await
    } else {
        login::saml1::artifact::consume_artifacts(services, &form, context).await
    };
    answer.map(Next::Respond)
}
