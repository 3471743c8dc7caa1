//! Browser/POST, as the destination.

use crate::net::Request;
use crate::protocol::{Protocol, saml1};
use crate::sso::Services;
use crate::sso::login::finish::finish_login;
use crate::sso::session::open::resume;
use crate::sso::transport::verify::verify;
use crate::web::context::Visit;
use crate::web::form::{self, Form, PostedXml};
use crate::web::repost::{needs_repost, repost};
use crate::web::return_url::Target;
use crate::web::{Answer, fetch};
use crate::xml;

pub async fn consume_post(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let is_browser = fetch::is_browser(request.headers());
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    if is_browser && needs_repost(&form, None, visit) {
        return repost(
            &services.pages,
            &form,
            &["SAMLResponse", "TARGET"],
            &services.config.site.post_url,
        )
        .await;
    }
    let posted = form.base64_xml("SAMLResponse").await?;
    let issuer = posted.peek(saml1::claimed_issuer).await?;
    let PostedXml { text, fingerprint: message } = posted;
    let partner = services.config.partners.idp_by_issuer(Protocol::Saml1, &issuer)?;
    visit.concerns(&partner.name);
    let target = Target::ours(&services.config, form.required("TARGET")?, Some(partner))?;
    target.admits(&partner.name)?;
    if let Some(answer) = resume(services, &message, &target, visit) {
        return answer;
    }

    let login = verify(services, partner, move |config, partner, checks| {
        let allow_unsigned_response = partner.as_source()?.allow_unsigned_response;
        saml1::accept_post_response(
            xml::parse(&text)?.root_element(),
            &config.site.post_url,
            allow_unsigned_response,
            checks,
        )
    });
    finish_login(services, partner, login.await?, message, &target, visit).await
}
