//! HTTP Basic credentials, with the user's name.

use crate::crypto::base64;
use crate::identity::{Identity, Template};
use crate::proxy::push_line;
use crate::refusal::{Code, Refusal};

pub fn add_credentials(
    user: &Template,
    password: &str,
    identity: &Identity,
    lines: &mut Vec<u8>,
) -> Result<(), Refusal> {
    match user.expand(identity).as_slice() {
        // The first colon ends the name (RFC 7617, section 2).
        [name] if !name.contains(':') => {
            let credentials = base64::encode(format!("{name}:{password}"));
            push_line(lines, "Authorization", &[b"Basic ", credentials.as_bytes()]);
            Ok(())
        }
        _ => {
            Err(Code::HeaderUnfit.because("basic_auth's `user` must give one value, with no colon"))
        }
    }
}
