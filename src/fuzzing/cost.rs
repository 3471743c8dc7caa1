//! Looks for a message that takes more than a stranger may buy, under a copied genuine signature.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::{CONFIG, keys};
use crate::crypto::base64;
use crate::xml::{self, DSIG, Digest, Signer, Verifier};

const MOST_TIME: Duration = Duration::from_millis(500);
/// Of the 32 MB that a request may take, the rest is for the form that the message came in.
const MOST_KILOBYTES: u64 = 26 * 1024;
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

/// The first byte chooses the kind of signature. Each line after it is `COUNT*TEXT`, where `#` in
/// the text is replaced by its number. `^` in place of `*` puts it before the root, and `@` in the
/// root's start tag. So a short input can stand for a message of any size.
pub fn cost(bytes: &[u8]) {
    let Some((&kind, Ok(recipe))) =
        bytes.split_first().map(|(kind, rest)| (kind, str::from_utf8(rest)))
    else {
        return;
    };
    let [before, attributes, body] = ['^', '@', '*'].map(|mark| expand(recipe, mark));
    let text = format!("{before}<r ID='_1'{attributes}>{}{body}</r>", signature(kind));
    let verifier = Verifier { keys: keys(), allow_legacy: false };

    // Writing 5 there starts the peak anew.
    std::fs::write("/proc/self/clear_refs", "5").unwrap();
    let memory_before = peak_kilobytes();
    let time_before = thread_time();
    // Once to find the partner, and once to verify.
    if xml::parse(&text).is_ok() {
        assert!(verifier.verify(xml::parse(&text).unwrap().root_element(), "ID").is_err());
    }
    let time = thread_time() - time_before;
    let kilobytes = peak_kilobytes().saturating_sub(memory_before);
    assert!(time < MOST_TIME && kilobytes < MOST_KILOBYTES, "it took {time:?} and {kilobytes} KB");
}

fn expand(recipe: &str, mark: char) -> String {
    let mut text = String::new();
    for (count, piece) in recipe.lines().filter_map(|line| line.split_once(mark)) {
        for number in 0..count.parse::<u32>().unwrap_or(0).min(1 << 20) {
            if text.len() + piece.len() > xml::MAX_BYTES {
                return text;
            }
            text.push_str(&piece.replace('#', itoa::Buffer::new().format(number)));
        }
    }
    text
}

/// Its SignedInfo is written in canonical form, so that its text is what is signed.
fn signature(kind: u8) -> String {
    let step = |name: &str, algorithm: &str| format!("<{name} Algorithm=\"{algorithm}\"></{name}>");
    let uri = if kind & 1 == 0 { "#_1" } else { "" };
    let mut transforms = step("Transform", &format!("{DSIG}enveloped-signature"));
    if kind & 2 == 0 {
        transforms.push_str(&step("Transform", EXCLUSIVE));
    }
    let signer = Signer { key: CONFIG.site.keys.first().unwrap(), digest: Digest::Sha256 };
    let methods = step("CanonicalizationMethod", EXCLUSIVE)
        + step("SignatureMethod", signer.method()).as_str();
    let digest = step("DigestMethod", "http://www.w3.org/2001/04/xmlenc#sha256");
    let reference =
        format!("<Transforms>{transforms}</Transforms>{digest}<DigestValue>AAAA</DigestValue>");
    let info = format!(
        "<SignedInfo xmlns=\"{DSIG}\">{methods}<Reference \
         URI=\"{uri}\">{reference}</Reference></SignedInfo>"
    );
    let value = base64::encode(signer.sign_bytes(info.as_bytes()).unwrap());
    format!(
        "<Signature xmlns=\"{DSIG}\">{info}<SignatureValue>{value}</SignatureValue></Signature>"
    )
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

fn peak_kilobytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
