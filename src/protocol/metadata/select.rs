//! Checks a metadata document's signature, and picks one entity out of it.

use crate::refusal::{Code, Refusal};
use crate::xml::{self, Keep, Limits, Verifier};

pub const MAX_BYTES: usize = Limits::METADATA.bytes;

/// The document without its other entities, taken from the signed bytes if there is a `verifier`.
///
/// With no `entity_id`, the first two are kept, so that the reader can tell one from many.
pub fn select(
    text: &str,
    entity_id: Option<&str>,
    verifier: Option<&Verifier>,
) -> Result<String, Refusal> {
    xml::check_limits(text, &Limits::METADATA)?;
    let signed = verifier.map(|verifier| verify(text, verifier)).transpose()?;
    let mut kept = 0;
    let choose = |name: &str, id: Option<&str>| match name {
        "EntitiesDescriptor" => Keep::Tags,
        "EntityDescriptor" if kept < 2 && entity_id.is_none_or(|wanted| id == Some(wanted)) => {
            kept += 1;
            Keep::Whole
        }
        _ => Keep::Nothing,
    };
    Ok(xml::prune(signed.as_ref().map_or(text, xml::Signed::text), "entityID", choose)?)
}

fn verify(text: &str, verifier: &Verifier) -> Result<xml::Signed, Refusal> {
    verifier.verify_root(text, "ID")?.ok_or_else(|| {
        Code::Unsigned.because("the metadata is not signed, and metadata_cert is set")
    })
}
