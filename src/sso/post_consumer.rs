//! Browser/POST, as the destination.

use std::sync::Arc;

use super::admit::{Arrival, checks_for, fingerprint};
use super::form::{self, Form};
use super::target::Target;
use super::{Answer, Sso, Visit, fetch, source_of};
use crate::net::Request;
use crate::offload::offload;
use crate::protocol::saml1;
use crate::refusal::Code;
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
        if let Some(page) = self
            .resend_with_cookies(&form, &self.config.site.post_url, visit)
            .filter(|_| is_browser)
        {
            return page;
        }
        let text = form.xml("SAMLResponse")?;
        let message = fingerprint(&text);
        let text = Arc::new(text);
        let issuer = offload({
            let text = Arc::clone(&text);
            move || saml1::claimed_issuer(xml::parse(&text)?.root_element())
        })
        .await?;
        let mut candidates =
            self.config.partners.with_issuer(&issuer).filter(|partner| partner.source.is_some());
        let partner = candidates
            .clone()
            .find(|partner| !partner.verifier.keys.is_empty())
            .or(candidates.next());
        let partner = partner.ok_or_else(|| {
            Code::UnknownPartner.because(format!("no source has issuer = {issuer:?}"))
        })?;
        visit.concerns(&partner.name);
        let target = Target::ours(&self.config, form.required("TARGET")?, Some(partner))?;
        target.admits(&partner.name)?;
        if let Some(answer) = self.resume(&message, &target, visit) {
            return answer;
        }

        let now = visit.now;
        let login = self.compute(partner, move |config, partner| {
            let (document, mut checks) = (xml::parse(&text)?, checks_for(config, partner, now));
            saml1::accept_post_response(
                document.root_element(),
                &config.site.post_url,
                source_of(partner)?.allow_unsigned_response,
                &mut checks,
            )
        });
        let identity = self.identify(partner, login.await?, visit).await?;
        self.admit(Arrival { identity, message }, &target, visit).await
    }
}
