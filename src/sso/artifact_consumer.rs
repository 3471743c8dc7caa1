//! Browser/Artifact, as the destination: trades artifacts for assertions, and those for a session.

use http::Method;
use jiff::Timestamp;

use super::Sso;
use super::repost::needs_repost;
use crate::config::Partner;
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::saml1::{Artifact, Confirmation, Origin};
use crate::protocol::{MAX_ASSERTIONS, Protocol};
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind};
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::pages::redirect;
use crate::web::return_url::Target;
use crate::web::{Answer, fetch};

impl Sso {
    /// Whether a request for an app is really a login, arriving at the app's own URL.
    pub fn carries_artifact(&self, request: &Request) -> bool {
        let site = &self.config.site;
        request.uri().query().is_some_and(|query| query.contains(&site.artifact_parameter))
            && request.method() == Method::GET
            && self.artifact_form(request).is_ok_and(|form| {
                form.has(&site.artifact_parameter) && form.has(&site.target_parameter)
            })
    }

    fn artifact_form(&self, request: &Request) -> Result<Form, Refusal> {
        let site = &self.config.site;
        Form::of_query_named(request.uri(), &[&site.artifact_parameter, &site.target_parameter])
    }

    pub async fn intercept_artifacts(&self, request: Request, visit: &Visit<'_>) -> Answer {
        if !visit.host.shares_session {
            let mut consumer = self.config.site.artifact_url.clone();
            consumer.set_query(request.uri().query());
            return redirect(&consumer);
        }
        self.consume_artifacts(&self.artifact_form(&request)?, visit).await
    }

    /// Sun's servlet is the artifact consumer and the transfer service in one.
    pub(super) async fn at_artifact_url(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let site = &self.config.site;
        let is_browser_post =
            request.method() == Method::POST && fetch::is_browser(request.headers());
        let form = Form::read(request, form::SMALL).await?;
        if !form.has(&site.artifact_parameter) {
            return self.transfer(&form, Confirmation::Artifact, visit).await;
        }
        if is_browser_post && needs_repost(&form, None, visit) {
            let fields = [site.artifact_parameter.as_str(), &site.target_parameter];
            return self.repost(&form, &fields, &site.artifact_url).await;
        }
        self.consume_artifacts(&form, visit).await
    }

    async fn consume_artifacts(&self, form: &Form, visit: &Visit<'_>) -> Answer {
        let site = &self.config.site;
        let artifacts = form
            .all(&site.artifact_parameter)
            .map(Artifact::parse)
            .collect::<Result<Vec<_>, _>>()?;
        let partner = self.issuer_of(&artifacts)?;
        visit.concerns(&partner.name);
        // Judged first, so that a bad link does not use the artifact up.
        let target =
            Target::ours(&self.config, form.required(&site.target_parameter)?, Some(partner))?;
        target.admits(&partner.name)?;

        let texts: Vec<_> = artifacts.iter().map(Artifact::encode).collect();
        let message = fingerprint(&texts.join(" "));
        if let Some(answer) = self.resume(&message, &target, visit) {
            return answer;
        }
        let keys: Vec<_> =
            texts.iter().map(|text| Key::new(Kind::Used, &["artifact", text])).collect();
        let replayed = || Code::Replayed.because("the artifact was used before");
        for key in &keys {
            if self.store.get::<i64>(*key, visit.now).await?.is_some() {
                return Err(replayed());
            }
        }
        let login = self.resolve(partner, texts.clone()).await;
        let login = login
            .map_err(|refusal| texts.iter().fold(refusal, |refusal, text| refusal.without(text)))?;
        // Only now, so that made-up artifacts take no room.
        let until = login
            .uses()
            .iter()
            .map(|used| used.lapses)
            .fold(visit.now + site.artifact_timeout, Timestamp::max);
        for key in keys {
            if self.store.count(key, 1, visit.now, until).await? != 1 {
                return Err(replayed());
            }
        }
        self.accept(partner, login, message, &target, visit).await
    }

    fn issuer_of(&self, artifacts: &[Artifact]) -> Result<&Partner, Refusal> {
        let origin = match artifacts {
            [first, rest @ ..]
                if rest.len() < MAX_ASSERTIONS
                    && rest.iter().all(|other| other.origin == first.origin) =>
            {
                &first.origin
            }
            _ => {
                return Err(Code::BadArtifact.because(format!(
                    "there may be up to {MAX_ASSERTIONS} artifacts, all from one source"
                )));
            }
        };
        self.config.partners.source_of(Protocol::Saml1, origin).ok_or_else(|| {
            Code::UnknownPartner.because(match origin {
                Origin::Source(id) => format!("no partner has source_id = \"{id}\""),
                Origin::Responder(url) => format!("no partner has soap_url = {url:?}"),
            })
        })
    }
}
