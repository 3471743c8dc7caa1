//! `/_sso/wsfed/login`: tokens for WS-Federation apps (WS-Federation 1.2, section 13).

use std::sync::Arc;

use http::Method;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::demand::{Demand, Judgement, WAITING, login_for, waiting_request, with_waiting};
use super::grant::grant;
use super::issued::log_issued;
use super::saml1::assertion::new_assertion;
use crate::config::{Destination, DestinationProtocol, Partner};
use crate::net::Request;
use crate::protocol::saml1::{Confirmation, Statement, Version};
use crate::protocol::saml2::RequestedContext;
use crate::protocol::wsfed;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::Next;
use crate::sso::propagation::visits::{SessionThere, Visit, note_visit};
use crate::sso::transport::verify::offload_for;
use crate::web::context::{RequestContext, UserSession};
use crate::web::form::{self, Form};
use crate::web::pages::redirect;
use crate::web::paths::LOGOUT_PATH;

/// WIF ends its session with the token, and SharePoint goes round in circles on a short one.
const TOKEN_LIFETIME: SignedDuration = SignedDuration::from_hours(1);

#[derive(Serialize, Deserialize)]
struct SignIn {
    realm: String,
    reply: Option<String>,
    /// The app's own state.
    wctx: Option<String>,
    demand: Demand,
}

pub async fn serve_wsfed(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let endpoint = &services.config.site.wsfed_login_url;
    let is_post = request.method() == Method::POST;
    let form = Form::read(request, form::SMALL).await?;
    let sign_in = match (form.optional(WAITING)?, form.optional("wa")?) {
        (Some(sealed), _) => waiting_request(services, endpoint, sealed, context.now)?,
        (None, Some("wsignin1.0")) => SignIn::read(&form, context)?,
        // Anyone can send this, so it goes through the page that asks.
        (None, Some("wsignout1.0")) => {
            let mut url = context.host.url_of(LOGOUT_PATH);
            url.query_pairs_mut()
                .extend_pairs(form.optional("wreply")?.map(|reply| ("service", reply)));
            return redirect(&url).map(Next::Respond);
        }
        (None, other) => {
            return Err(Code::BadRequest.because(format!("wa is {:?}", other.unwrap_or_default())));
        }
    };
    // Another site's POST comes without our cookie, and the GET after it has it.
    if is_post {
        return redirect(&with_waiting(services, endpoint.clone(), &sign_in, context.now)?)
            .map(Next::Respond);
    }
    sign_in.answer(services, context).await
}

impl SignIn {
    fn read(form: &Form, context: &RequestContext) -> Result<Self, Refusal> {
        let minutes = form.optional("wfresh")?.map(str::parse::<u32>).transpose();
        let minutes =
            minutes.map_err(|_| Code::BadRequest.because("wfresh is not a number of minutes"))?;
        let method = form.optional("wauth")?.map(|method| RequestedContext {
            classes: vec![method.to_owned()],
            must_be_better: false,
        });
        Ok(Self {
            realm: form.required("wtrealm")?.to_owned(),
            reply: form.optional("wreply")?.filter(|reply| !reply.is_empty()).map(str::to_owned),
            wctx: form.optional("wctx")?.map(str::to_owned),
            demand: Demand::new(
                minutes.map(|minutes| SignedDuration::from_mins(minutes.into())),
                method,
                context.now,
            ),
        })
    }

    async fn answer(
        mut self,
        services: &Services,
        context: &RequestContext<'_>,
    ) -> Result<Next, Refusal> {
        let partner = services
            .config
            .partners
            .destination_by_issuer(DestinationProtocol::Wsfed, &self.realm)?;
        context.set_partner(&partner.name);
        let destination = partner.as_destination()?;
        let reply = self.reply_url(destination)?;
        let user = match self.demand.judge(destination, context) {
            Judgement::Met(user, _) => user,
            Judgement::LogIn => {
                let url =
                    self.demand.send_to_log_in(&services.config.site.wsfed_login_url, context);
                return Ok(Next::LogIn(login_for(
                    destination,
                    with_waiting(services, url, &self, context.now)?,
                )));
            }
            Judgement::TooOld => {
                return Err(
                    Code::LoginTooWeak.because("the login is older than the app's wfresh allows")
                );
            }
            Judgement::TooWeak => {
                return Err(Code::LoginTooWeak.because("the login is not by the app's wauth"));
            }
        };
        let result = issue_token(services, partner, user, self.realm, reply, context).await?;
        let mut fields = vec![("wa", "wsignin1.0".to_owned()), ("wresult", result)];
        fields.extend(self.wctx.map(|wctx| ("wctx", wctx)));
        services.pages.self_submitting(reply.as_str(), fields).map(Next::Respond)
    }

    /// `wreply` is a stranger's word, so it only chooses among the partner's own URLs.
    fn reply_url<'d>(&self, destination: &'d Destination) -> Result<&'d Url, Refusal> {
        let is_meant = |listed: &&Url| {
            self.reply.as_ref().is_none_or(|reply| {
                Url::parse(reply).is_ok_and(|reply| {
                    reply[..Position::AfterPath] == listed[..Position::AfterPath]
                })
            })
        };
        destination.reply_urls.iter().find(is_meant).ok_or_else(|| {
            Code::ForeignTarget.because(format!(
                "wreply {:?} is not in reply_url",
                self.reply.as_deref().unwrap_or_default()
            ))
        })
    }
}

async fn issue_token(
    services: &Services,
    partner: &Arc<Partner>,
    user: &UserSession,
    realm: String,
    reply: &Url,
    context: &RequestContext<'_>,
) -> Result<String, Refusal> {
    let grant = grant(services, partner, user).await?;
    let session = SessionThere::Wsfed { reply_url: reply.to_string() };
    note_visit(services, user, Visit { partner: partner.name.clone(), session }).await?;

    let destination = partner.as_destination()?;
    let lifetime = TOKEN_LIFETIME.min(user.session.expires.duration_since(context.now));
    let mut draft = new_assertion(
        &services.config.site,
        partner,
        destination,
        grant.subject,
        context.now,
        lifetime,
    );
    draft.version = Version::V1_1;
    draft.audience = Some(realm.clone());
    draft.confirmation = Some(Confirmation::Bearer);
    draft.statements = vec![
        Statement::Claims {
            namespace: destination.attribute_namespace.clone(),
            attributes: grant.attributes,
        },
        Statement::authentication(&grant.auth_method, grant.auth_time),
    ];
    let id = draft.id.clone();
    let result = offload_for(services, partner, move |config, partner| {
        let assertion = draft.write(Some(partner.mandatory_signer(&config.site)?))?;
        Ok(wsfed::write_result(assertion, &realm, draft.issued..draft.not_on_or_after))
    });
    let result = result.await?;
    log_issued(&partner.name, &grant.account, &id, context);
    Ok(result)
}
