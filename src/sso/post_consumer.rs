//! Browser/POST, as the destination.

use super::repost::needs_repost;
use super::{Sso, source_of};
use crate::net::Request;
use crate::protocol::{Protocol, saml1};
use crate::web::context::Visit;
use crate::web::form::{self, Form, PostedXml};
use crate::web::return_url::Target;
use crate::web::{Answer, fetch};
use crate::xml;

impl Sso {
    pub(super) async fn consume_post(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_browser = fetch::is_browser(request.headers());
        let form = Form::read(request, form::WITH_MESSAGE).await?;
        if is_browser && needs_repost(&form, None, visit) {
            return self
                .repost(&form, &["SAMLResponse", "TARGET"], &self.config.site.post_url)
                .await;
        }
        let posted = form.base64_xml("SAMLResponse").await?;
        let issuer = posted.peek(saml1::claimed_issuer).await?;
        let PostedXml { text, fingerprint: message } = posted;
        let partner = self.issuing(Protocol::Saml1, &issuer)?;
        visit.concerns(&partner.name);
        let target = Target::ours(&self.config, form.required("TARGET")?, Some(partner))?;
        target.admits(&partner.name)?;
        if let Some(answer) = self.resume(&message, &target, visit) {
            return answer;
        }

        let login = self.check(partner, move |config, partner, checks| {
            let allow_unsigned_response = source_of(partner)?.allow_unsigned_response;
            saml1::accept_post_response(
                xml::parse(&text)?.root_element(),
                &config.site.post_url,
                allow_unsigned_response,
                checks,
            )
        });
        self.accept(partner, login.await?, message, &target, visit).await
    }
}
