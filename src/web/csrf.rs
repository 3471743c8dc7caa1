//! Shows that a form of ours was sent by the person whose session it comes with.

use super::context::UserSession;
use super::fetch;
use super::form::{self, Form};
use crate::config::Host;
use crate::crypto::base64;
use crate::crypto::digest::is_same_secret;
use crate::crypto::seal::Sealer;
use crate::net::Request;
use crate::refusal::{Code, Refusal};

pub fn csrf_token(seal: &Sealer, user: &UserSession) -> String {
    base64::encode_url(seal.mac(&[b"csrf", &user.token.family.0]))
}

/// Reads a form that has the token in its field `csrf`.
pub async fn read_own_form(
    request: Request,
    seal: &Sealer,
    user: &UserSession,
    host: &Host,
) -> Result<Form, Refusal> {
    let is_foreign = fetch::is_from(host, request.headers()) == Some(false);
    let form = Form::read(request, form::SMALL).await?;
    let given = form.optional("csrf")?.unwrap_or_default();
    if is_foreign || !is_same_secret(given.as_bytes(), csrf_token(seal, user).as_bytes()) {
        return Err(Code::CrossSite.because("the form is not from this session's own page"));
    }
    Ok(form)
}
