//! The SOAP receiver: answers partners on the back channel.

use std::sync::Arc;

use http::StatusCode;

use super::pages::respond;
use super::transfer::Waiting;
use super::{Sso, Visit};
use crate::config::{Config, Message};
use crate::net::{Request, Response, read_body};
use crate::offload::offload;
use crate::protocol::saml1::{self, Artifact, Origin, Question, ResponseDraft, Status};
use crate::protocol::soap::{self, Blame};
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind};
use crate::xml;

const MAX_REQUEST_BYTES: usize = 256 * 1024;

impl Sso {
    pub(super) async fn receive_soap(&self, request: Request, visit: &Visit<'_>) -> Response {
        let (status, envelope) = match self.answer_soap(request, visit).await {
            Ok(message) => (StatusCode::OK, soap::wrap(message)),
            Err(refusal) => {
                visit.log_refusal(&refusal);
                let (status, blame) = match refusal.code {
                    Code::UnknownCaller
                    | Code::BadSignature
                    | Code::LegacyCrypto
                    | Code::Unsigned => (StatusCode::FORBIDDEN, Blame::Client),
                    Code::Internal | Code::Unavailable => {
                        (StatusCode::INTERNAL_SERVER_ERROR, Blame::Server)
                    }
                    _ => (StatusCode::INTERNAL_SERVER_ERROR, Blame::Client),
                };
                (status, soap::fault(blame, &format!("{} (reference {})", refusal.code, visit.id)))
            }
        };
        respond(status, soap::CONTENT_TYPE, envelope)
    }

    async fn answer_soap(&self, request: Request, visit: &Visit<'_>) -> Result<String, Refusal> {
        let address = visit.client.address;
        let listed = self.config.partners.destinations().filter(|(_, destination)| {
            destination.hostlist.iter().any(|range| range.contains(&address))
        });
        let listed: Vec<_> = listed.map(|(partner, _)| partner.name.clone()).collect();
        if listed.is_empty() {
            return Err(
                Code::UnknownCaller.because(format!("{address} is in no partner's `hostlist`"))
            );
        }
        let body = read_body(request.into_body(), MAX_REQUEST_BYTES).await?;
        let config = Arc::clone(&self.config);
        let (request, callers) = offload(move || authenticate(&config, &body, listed)).await?;

        let mut partner = callers.first().cloned().unwrap_or_default();
        let (status, message, assertions) = match request.question {
            Question::Unanswerable(status, message) => (status, Some(message), Vec::new()),
            Question::Artifacts(texts) => match self.redeem(&texts, &callers, visit).await {
                Ok(waiting) => {
                    partner = waiting.first().map_or(partner, |first| first.partner.clone());
                    (Status::Success, None, waiting.into_iter().map(|one| one.assertion).collect())
                }
                // Unknown, used, expired and another's all look alike to the caller.
                Err(refusal) if refusal.code == Code::ArtifactUnresolved => {
                    visit.log_refusal(&refusal);
                    (Status::Success, None, Vec::new())
                }
                Err(refusal) if refusal.code == Code::BadArtifact => {
                    (Status::Requester, Some(refusal.cause), Vec::new())
                }
                Err(refusal) => return Err(refusal),
            },
        };
        if let Some(message) = &message {
            visit.log_refusal(&Code::BadRequest.because(message));
        }
        let partner = self
            .config
            .partners
            .named(&partner)
            .ok_or_else(|| Code::Internal.because("no such partner"))?;
        let issued = visit.now;
        self.compute(partner, move |config, partner| {
            let (version, in_response_to, message) =
                (request.version, Some(request.id.as_str()), message.as_deref());
            let draft = ResponseDraft {
                version,
                issued,
                in_response_to,
                recipient: None,
                status,
                message,
                assertions,
            };
            draft.write(partner.signer(Message::Response, &config.site))
        })
        .await
    }

    /// All the assertions or none. Another partner's attempt leaves an artifact alive.
    async fn redeem(
        &self,
        texts: &[String],
        callers: &[String],
        visit: &Visit<'_>,
    ) -> Result<Vec<Waiting>, Refusal> {
        let unknown =
            || Code::ArtifactUnresolved.because("the artifact is unknown, used or expired");
        let mut keys = Vec::new();
        for text in texts {
            let artifact = Artifact::parse(text)?;
            if artifact.origin != Origin::Source(self.config.site.source_id) {
                return Err(Code::BadArtifact.because("the artifact's SourceID is not this site's"));
            }
            let key = Key::new(Kind::Artifact, &[&artifact.encode()]);
            let Waiting { partner, session, .. } =
                self.store.get(key, visit.now).await?.ok_or_else(unknown)?;
            if !callers.contains(&partner) {
                return Err(Code::ArtifactUnresolved.because(format!(
                    "the artifact is for `{partner}`; the caller is one of {callers:?}"
                )));
            }
            if self
                .store
                .session(session, visit.now, self.config.sessions.idle_timeout)
                .await?
                .is_none()
            {
                return Err(Code::ArtifactUnresolved
                    .because("the session that the artifact came from has ended"));
            }
            keys.push(key);
        }
        let mut redeemed = Vec::new();
        for key in keys {
            redeemed.push(self.store.take(key, visit.now).await?.ok_or_else(unknown)?);
        }
        Ok(redeemed)
    }
}

/// Reads the request, and keeps those of the `listed` partners whose rules on signing it meets.
fn authenticate(
    config: &Config,
    body: &[u8],
    listed: Vec<String>,
) -> Result<(saml1::Request, Vec<String>), Refusal> {
    let text = xml::decode(body)?;
    let document = xml::parse(&text)?;
    let arrived = soap::unwrap(document.root_element())?;
    let mut request = saml1::Request::read(arrived)?;
    let mut callers = Vec::new();
    let mut objection = None;
    for partner in listed.iter().filter_map(|name| config.partners.named(name)) {
        if xml::is_signed(arrived) && !partner.verifier.keys.is_empty() {
            match partner.verifier.verify(arrived, "RequestID") {
                Ok(signed) => {
                    request = saml1::Request::read(xml::parse(signed.text())?.root_element())?
                }
                Err(error) => {
                    objection = Some(error.into());
                    continue;
                }
            }
        } else if partner.require_signature {
            objection = Some(Code::Unsigned.because(format!(
                "the request is unsigned, and `{}` has require_signature",
                partner.name
            )));
            continue;
        }
        callers.push(partner.name.clone());
    }
    match objection {
        Some(refusal) if callers.is_empty() => Err(refusal),
        _ => Ok((request, callers)),
    }
}
