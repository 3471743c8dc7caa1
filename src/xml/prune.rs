//! Cuts a very large document down to the part that is wanted, without building its tree.

use quick_xml::Reader;
use quick_xml::events::Event;

use super::Error;

pub enum Keep {
    Whole,
    /// The element's own tags, and whichever of its children are then chosen.
    Tags,
    Nothing,
}

/// `choose` is given each element's local name and the value of its `attribute`.
pub fn prune(
    text: &str,
    attribute: &str,
    mut choose: impl FnMut(&str, Option<&str>) -> Keep,
) -> Result<String, Error> {
    let mut reader = Reader::from_str(text);
    let mut kept = String::new();
    let position =
        |reader: &Reader<&[u8]>| usize::try_from(reader.buffer_position()).map_err(Error::syntax);
    loop {
        let start = position(&reader)?;
        let event = reader.read_event().map_err(Error::syntax)?;
        match &event {
            Event::Start(tag) | Event::Empty(tag) => {
                let value = tag.try_get_attribute(attribute).map_err(Error::syntax)?;
                let value = value
                    .as_ref()
                    .map(|found| quick_xml::escape::unescape(&found.value))
                    .transpose()
                    .map_err(Error::syntax)?;
                let keep = choose(tag.local_name().as_ref(), value.as_deref());
                if matches!(event, Event::Start(_)) && !matches!(keep, Keep::Tags) {
                    reader.read_to_end(tag.name()).map_err(Error::syntax)?;
                }
                if matches!(keep, Keep::Nothing) {
                    continue;
                }
            }
            Event::End(_) => {}
            Event::Eof => return Ok(kept),
            _ => continue,
        }
        kept.push_str(text.get(start..position(&reader)?).unwrap_or_default());
    }
}

/// The root element with nothing in it.
pub fn empty_root(text: &str) -> Result<String, Error> {
    let mut reader = Reader::from_str(text);
    loop {
        match reader.read_event().map_err(Error::syntax)? {
            Event::Start(tag) | Event::Empty(tag) => return Ok(format!("<{}/>", &*tag)),
            Event::Eof => return Err(Error::syntax("it has no element")),
            _ => {}
        }
    }
}
