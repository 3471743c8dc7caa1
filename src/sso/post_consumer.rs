//! Browser/POST, as the destination.

use std::sync::Arc;

use super::form::{self, Form, PostedXml};
use super::target::Target;
use super::{Answer, Sso, Visit, fetch, source_of};
use crate::net::Request;
use crate::offload::{Work, offload_if_large};
use crate::protocol::{Protocol, saml1};
use crate::refusal::Code;
use crate::xml;

const RESENT: &str = "samlgate-resent";
const RESENT_FIELDS: [&str; 9] = [
    "SAMLResponse",
    "SAMLRequest",
    "SAMLart",
    "RelayState",
    "TARGET",
    "wa",
    "wresult",
    "wctx",
    "wreply",
];

impl Sso {
    /// A browser withholds our cookies from another site's POST. Sent again from our own page, the
    /// same form brings them, so no cookie of ours needs SameSite=None.
    pub(super) async fn resend_with_cookies(
        &self,
        form: &Form,
        url: &url::Url,
        visit: &Visit<'_>,
    ) -> Option<Answer> {
        if !visit.cookies.is_empty() || form.has(RESENT) {
            return None;
        }
        let pages = Arc::clone(&self.pages);
        let form = form.clone();
        let url = url.clone();
        let page = offload_if_large(Work::Scan(form.bytes), move || {
            let known = || form.pairs().filter(|(name, _)| RESENT_FIELDS.contains(name));
            // A browser sends each of these as three bytes, and the page needs five.
            let escaped = known()
                .flat_map(|(_, value)| value.bytes())
                .filter(|byte| b"\"'<>&".contains(byte));
            if escaped.count() > form.bytes / 3 {
                return Err(Code::BadRequest.because("the form is not encoded as a browser would"));
            }
            let fields =
                known().chain([(RESENT, "1")]).map(|(name, value)| (name, value.to_owned()));
            pages.self_submitting(url.as_str(), fields.collect())
        });
        Some(page.await)
    }

    pub(super) async fn consume_post(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_browser = fetch::is_browser(request.headers());
        let form = Form::read(request, form::WITH_MESSAGE).await?;
        if is_browser
            && let Some(page) =
                self.resend_with_cookies(&form, &self.config.site.post_url, visit).await
        {
            return page;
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
