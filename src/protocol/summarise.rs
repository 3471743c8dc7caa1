//! Reads any protocol's message into a [`Summary`].

use super::summary::{Signable, Summary};
use super::{metadata, saml1, saml2, soap, wsfed};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

pub fn summarise(root: Node<'_>) -> Result<(Summary, Vec<Signable<'_>>), Refusal> {
    let mut summary = Summary { soap: root.local_name() == "Envelope", ..Summary::default() };
    let message = if summary.soap { soap::unwrap(root)? } else { root };
    let token = wsfed::token(message).ok();
    let mut signables = saml1::summarise(token.unwrap_or(message), &mut summary)?;
    signables.extend(saml2::summarise(token.unwrap_or(message), &mut summary)?);
    if token.is_some() {
        summary.kind = "wsfed-rstr";
    } else if message.tag_name().namespace() == Some(metadata::MD) {
        summary.kind = "metadata";
        summary.issuer = message.attr("entityID").map(str::to_owned);
        summary.not_on_or_after = super::read_time(message, "validUntil")?;
        signables.push((message, "ID"));
    }
    if summary.kind.is_empty() {
        return Err(Code::BadXml
            .because(format!("<{}> is not a message that samlgate knows", message.local_name())));
    }
    Ok((summary, signables))
}
