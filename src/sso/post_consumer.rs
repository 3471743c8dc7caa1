//! Browser/POST, as the destination.

use std::sync::Arc;

use super::admit::fingerprint;
use super::form::{self, Form};
use super::target::Target;
use super::{Answer, Sso, Visit, fetch, source_of};
use crate::net::Request;
use crate::offload::offload_if_large;
use crate::protocol::{Protocol, saml1};
use crate::xml;

const RESENT: &str = "samlgate-resent";

impl Sso {
    /// A browser withholds our cookies from another site's POST. Sent again from our own page, the
    /// same form brings them, so no cookie of ours needs SameSite=None.
    pub(super) fn resend_with_cookies(
        &self,
        form: &Form,
        url: &url::Url,
        visit: &Visit,
    ) -> Option<Answer> {
        let fields = form
            .pairs()
            .map(|(name, value)| (name, value.to_owned()))
            .chain([(RESENT, "1".to_owned())]);
        (visit.cookies.is_empty() && !form.has(RESENT))
            .then(|| self.pages.self_submitting(url.as_str(), fields.collect()))
    }

    pub(super) async fn consume_post(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_browser = fetch::is_browser(request.headers());
        let form = Form::read(request, form::WITH_MESSAGE).await?;
        if is_browser
            && let Some(page) = self.resend_with_cookies(&form, &self.config.site.post_url, visit)
        {
            return page;
        }
        let text = form.xml("SAMLResponse")?;
        let message = fingerprint(&text);
        let text = Arc::new(text);
        let issuer = offload_if_large(text.len(), {
            let text = Arc::clone(&text);
            move || saml1::claimed_issuer(xml::parse(&text)?.root_element())
        })
        .await?;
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
