//! `/_sso/wsfed`: sign-in results, and the issuer's sign-out clean-up.

use std::sync::Arc;

use url::Url;

use super::pending::{
    expect_login, find_pending, finish_pending, resume_at_default_app, unsolicited,
};
use crate::config::{Partner, Site};
use crate::net::Request;
use crate::protocol::{Checks, Protocol, Verified, wsfed};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::session::end::{EndedBy, local_logout};
use crate::sso::session::pages::logged_out_page;
use crate::sso::transport::verify::{Incoming, verify};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{Link, Notice, redirect};
use crate::web::paths::{LOGOUT_PATH, is_flow_id};
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch, return_url};
use crate::xml::Node;

pub async fn start(
    services: &Services,
    partner: &Arc<Partner>,
    url: &Url,
    target: &str,
    context: &RequestContext<'_>,
) -> Answer {
    let site = &services.config.site;
    let (flow, requirements) = expect_login(services, partner, target, context).await?;
    redirect(&wsfed::sign_in_url(
        url,
        &site.issuer,
        &site.wsfed_url,
        &flow,
        context.now,
        &requirements,
    ))
}

/// One endpoint usually takes both sign-in and sign-out (WS-Federation 1.2, section 13.2.4).
pub fn logout(site: &Site, partner: &Partner, back: &Url) -> Option<Answer> {
    let remote = partner.remote();
    let service = remote.logout.as_ref().or(remote.login.as_ref())?;
    Some(redirect(&wsfed::sign_out_url(&service.url, &site.issuer, back)))
}

/// It uses no store or network, so `inspect` runs it too.
pub fn verify_result(site: &Site, result: Node, checks: &mut Checks) -> Result<Verified, Refusal> {
    wsfed::accept(result, &site.wsfed_url, checks)
}

pub async fn consume_wsfed(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    if is_foreign_post && needs_repost(&form, form.optional("wctx")?, context) {
        let fields = ["wa", "wresult", "wctx", "wreply"];
        return repost(&services.pages, &form, &fields, &services.config.site.wsfed_url).await;
    }
    match form.required("wa")? {
        "wsignin1.0" => sign_in(services, &form, context).await,
        "wsignoutcleanup1.0" => clean_up(services, form.optional("wreply")?, context).await,
        other => Err(Code::BadRequest.because(format!("wa is {other:?}"))),
    }
}

async fn sign_in(services: &Services, form: &Form, context: &RequestContext<'_>) -> Answer {
    let posted = form.plain_xml("wresult").await?;
    if let Some(answer) = resume_at_default_app(services, &posted.fingerprint, context) {
        return answer;
    }
    let wctx = form.optional("wctx")?;
    let pending = match wctx.filter(|id| is_flow_id(id)) {
        Some(id) => find_pending(services, Protocol::Wsfed, id, context).await?,
        None => {
            let issuer = posted.peek(wsfed::claimed_issuer).await?;
            unsolicited(
                services,
                services.config.partners.idp_by_issuer(Protocol::Wsfed, &issuer)?,
                wctx,
                context,
            )?
        }
    };
    let verified =
        verify(services, pending.partner, Incoming::Xml(posted.text), verify_result).await?;
    finish_pending(services, pending, verified, None, posted.fingerprint, context).await
}

/// The protocol does not authenticate this, so it ends only a session that came by it.
async fn clean_up(
    services: &Services,
    reply: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    let partner = context
        .identity()
        .and_then(|identity| services.config.partners.require(identity.partner()).ok());
    let came_by_wsfed = partner.is_some_and(|partner| partner.speaks(Protocol::Wsfed));
    if came_by_wsfed {
        local_logout(services, EndedBy::Partner, context).await?;
    }
    if let Some(reply) = reply {
        let partners =
            services.config.partners.all().iter().filter(|partner| partner.speaks(Protocol::Wsfed));
        return redirect(&return_url::at_login_origin(&services.config, reply, partners)?);
    }
    if came_by_wsfed {
        return logged_out_page(services);
    }
    let text = if context.user.is_some() {
        "Your session here did not come from this login provider, so it goes on."
    } else {
        "Your browser showed no session here. If this page is in a frame, it may have hidden \
         one: close the browser to be sure."
    };
    let link = Link { text: "Log out".to_owned(), url: LOGOUT_PATH.to_owned() };
    services.pages.show("No session was ended", &Notice { text, link: Some(link) })
}
