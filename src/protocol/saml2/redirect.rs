//! The Redirect binding: a deflated message in a query string, signed as it stands there.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use url::Url;

use crate::crypto::base64;
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Signer, Verifier};

const MAX_INFLATED_BYTES: usize = 128 * 1024;

pub(super) fn write(
    destination: &Url,
    field: &str,
    message: &str,
    relay_state: Option<&str>,
    signer: Option<Signer>,
) -> Result<Url, Refusal> {
    let mut deflater = DeflateEncoder::new(Vec::new(), Compression::fast());
    let deflated = deflater
        .write_all(message.as_bytes())
        .and_then(|()| deflater.finish())
        .map_err(|error| Code::Internal.because(error))?;
    let mut pairs = form_urlencoded::Serializer::new(String::new());
    pairs.append_pair(field, &base64::encode(&deflated));
    pairs.extend_pairs(relay_state.map(|state| ("RelayState", state)));
    pairs.extend_pairs(signer.map(|signer| ("SigAlg", signer.method())));
    let mut query = pairs.finish();
    if let Some(signer) = signer {
        let signature = base64::encode(&signer.sign_bytes(query.as_bytes())?);
        query = form_urlencoded::Serializer::for_suffix(query, 0)
            .append_pair("Signature", &signature)
            .finish();
    }
    let mut url = destination.clone();
    url.set_query(Some(&destination.query().map_or(query.clone(), |own| format!("{own}&{query}"))));
    Ok(url)
}

pub fn inflate(value: &str) -> Result<String, Refusal> {
    let deflated =
        base64::decode(value).ok_or_else(|| Code::BadXml.because("the message is not base64"))?;
    let mut bytes = Vec::new();
    let inflating = DeflateDecoder::new(deflated.as_slice())
        .take(MAX_INFLATED_BYTES as u64 + 1)
        .read_to_end(&mut bytes);
    if inflating
        .map_err(|error| Code::BadXml.because(format!("the message does not inflate: {error}")))?
        > MAX_INFLATED_BYTES
    {
        return Err(Code::BadXml
            .because(format!("the message inflates to more than {MAX_INFLATED_BYTES} bytes")));
    }
    Ok(xml::decode(&bytes)?)
}

/// Whether the query has a signature. One that is wrong is a refusal.
/// What is signed is the parameters as they were encoded (SAML 2.0 Bindings, section 3.4.4.1).
pub fn verify(query: &str, field: &str, verifier: &Verifier) -> Result<bool, Refusal> {
    // By decoded name, as the message itself was found, so that a second spelling cannot hide.
    let find = |name: &str| {
        let decoded = query
            .split('&')
            .filter_map(|raw| Some((raw, form_urlencoded::parse(raw.as_bytes()).next()?)));
        let mut found =
            decoded.filter(|(_, (key, _))| key == name).map(|(raw, (_, value))| (raw, value));
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Code::BadRequest.because(format!("the parameter {name} is repeated"))),
        }
    };
    let Some((_, signature)) = find("Signature")? else { return Ok(false) };
    if verifier.keys.is_empty() {
        return Ok(false);
    }
    let method = find("SigAlg")?;
    let signed: Vec<_> = [find(field)?, find("RelayState")?, method.clone()]
        .into_iter()
        .flatten()
        .map(|(raw, _)| raw)
        .collect();
    let method = method.map(|(_, value)| value).unwrap_or_default();
    verifier.verify_bytes(
        &method,
        signed.join("&").as_bytes(),
        &base64::decode(&signature).unwrap_or_default(),
    )?;
    Ok(true)
}
