//! The intersite transfer service: vouches for someone who is logged in here to a partner.

use std::sync::Arc;

use url::Url;

use super::assertion::issue_assertion;
use crate::config::{Destination, Partner};
use crate::crypto::base64;
use crate::protocol::saml1::{Confirmation, ResponseDraft, Status};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::demand::login_for;
use crate::sso::issue::grant::grant;
use crate::sso::issue::issued::Issued;
use crate::sso::issue::tickets::artifact_for;
use crate::sso::next::Next;
use crate::sso::propagation::visits::{SessionThere, Visit, note_visit};
use crate::sso::transport::verify::offload_for;
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::return_url;

/// Where someone is going, and by which profile.
struct SsoRequest<'a> {
    partner: &'a Arc<Partner>,
    destination: &'a Destination,
    profile: Confirmation,
    /// A URL, or a Shibboleth SP's opaque state.
    target: &'a str,
}

/// `profile` is that of the path that was called.
pub async fn transfer(
    services: &Services,
    form: &Form,
    profile: Confirmation,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let site = &services.config.site;
    let (mut here, parameter) = match profile {
        Confirmation::Artifact => (site.artifact_url.clone(), site.target_parameter.as_str()),
        Confirmation::Bearer => (site.post_url.clone(), "TARGET"),
    };
    let sso_request = match form.optional("providerId")? {
        Some(provider) => shibboleth_request(services, provider, form, profile)?,
        None => {
            let target = form.required(parameter)?;
            let (partner, destination) = return_url::destination(&services.config, target)?;
            SsoRequest { partner, destination, profile, target }
        }
    };
    let SsoRequest { partner, destination, profile, target } = sso_request;
    context.set_partner(&partner.name);
    let mut consumer = consumer_url(destination, profile).cloned().ok_or_else(|| {
        Code::ForeignTarget
            .because("the partner has no URL for this profile (artifact_url or post_url)")
    })?;
    let Some(user) = destination.login.allowed_user(context.user.as_ref()) else {
        for name in [parameter, "providerId", "shire", "target"] {
            here.query_pairs_mut().extend_pairs(form.optional(name)?.map(|value| (name, value)));
        }
        return Ok(Next::LogIn(login_for(destination, here)));
    };

    let grant = grant(services, partner, user).await?;
    note_visit(
        services,
        user,
        Visit { partner: partner.name.clone(), session: SessionThere::Saml1 },
    )
    .await?;
    let assertion = issue_assertion(services, grant, profile, None, context).await?;
    if profile == Confirmation::Bearer {
        let response =
            post_response(services, partner, assertion, consumer.clone(), context.now).await?;
        return services
            .pages
            .self_submitting(
                consumer.as_str(),
                vec![("TARGET", target.to_owned()), ("SAMLResponse", response)],
            )
            .map(Next::Respond);
    }
    let artifact = artifact_for(services, assertion, user.session.id).await?;
    consumer
        .query_pairs_mut()
        .append_pair(&site.target_parameter, target)
        .append_pair(&site.artifact_parameter, &artifact);
    redirect(&consumer).map(Next::Respond)
}

/// `shire` is a stranger's word, so it may only choose between the partner's own URLs.
fn shibboleth_request<'a>(
    services: &'a Services,
    provider: &str,
    form: &'a Form,
    called: Confirmation,
) -> Result<SsoRequest<'a>, Refusal> {
    let found = services
        .config
        .partners
        .with_issuer(provider)
        .find_map(|partner| Some((partner, partner.destination.as_ref()?)));
    let (partner, destination) = found.ok_or_else(|| {
        Code::UnknownPartner.because(format!("no destination has issuer = {provider:?}"))
    })?;
    let shire = form.optional("shire")?;
    let is_wanted = |url: &Url| shire.is_none_or(|shire| Url::parse(shire).as_ref() == Ok(url));
    let mut profiles = [called, Confirmation::Bearer, Confirmation::Artifact].into_iter();
    let profile = profiles
        .find(|profile| consumer_url(destination, *profile).is_some_and(is_wanted))
        .ok_or_else(|| {
            Code::ForeignTarget.because(format!(
                "shire {:?} is neither the post_url nor the artifact_url of `{}`",
                shire.unwrap_or_default(),
                partner.name
            ))
        })?;
    Ok(SsoRequest {
        partner,
        destination,
        profile,
        target: form.optional("target")?.unwrap_or("default"),
    })
}

/// The profile demands a signed response, whatever `sign` says.
async fn post_response(
    services: &Services,
    partner: &Arc<Partner>,
    assertion: Issued,
    recipient: Url,
    issued: jiff::Timestamp,
) -> Result<String, Refusal> {
    offload_for(services, partner, move |config, partner| {
        let signer = partner.mandatory_signer(&config.site)?;
        let draft = ResponseDraft {
            version: partner.as_destination()?.version,
            issued,
            in_response_to: None,
            // Shibboleth compares it with its own URL up to the query.
            recipient: Some(&recipient[..url::Position::AfterPath]),
            status: Status::Success,
            message: None,
            assertions: vec![assertion.xml],
        };
        Ok(base64::encode(draft.write(Some(signer))?.as_bytes()))
    })
    .await
}

fn consumer_url(destination: &Destination, profile: Confirmation) -> Option<&Url> {
    match profile {
        Confirmation::Artifact => destination.saml1.artifact_url.as_ref(),
        Confirmation::Bearer => destination.saml1.post_url.as_ref(),
    }
}
