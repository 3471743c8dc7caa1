//! Browser/POST, as the destination.

use super::finish::finish;
use super::verify::{Profile, settings_of};
use crate::config::Site;
use crate::net::Request;
use crate::protocol::{Checks, Protocol, saml1};
use crate::sso::Services;
use crate::sso::login::finish::Login;
use crate::sso::session::open::resume;
use crate::sso::transport::verify::{Incoming, verify};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form, PostedXml};
use crate::web::repost::{needs_repost, repost};
use crate::web::return_url::ReturnUrl;
use crate::web::{Answer, fetch};
use crate::xml::Node;

pub async fn consume_post(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_browser = fetch::is_browser(request.headers());
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    if is_browser && needs_repost(&form, None, context) {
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
    context.set_partner(&partner.name);
    let target = ReturnUrl::validate(&services.config, form.required("TARGET")?, Some(partner))?;
    target.check_provider(&partner.name)?;
    if let Some(answer) = resume(services, &message, &target, context) {
        return answer;
    }

    let profile = Profile::post(settings_of(partner)?);
    let check = move |site: &Site, message: Node, checks: &mut Checks| {
        profile.verify(site, message, checks)
    };
    let verified = verify(services, partner, Incoming::Xml(text), check).await?;
    let login = Login { partner, verified, logout_ref: None, message, return_to: target };
    finish(services, login, context).await
}
