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
    let [name] = <[String; 1]>::try_from(user.expand(identity)).map_err(|_| unfit())?;
    push_line(lines, "Authorization", &[credentials(&name, password)?.as_bytes()]);
    Ok(())
}

/// The value of `Authorization`.
pub fn credentials(name: &str, password: &str) -> Result<String, Refusal> {
    // The first colon ends the name (RFC 7617, section 2).
    if name.contains(':') {
        return Err(unfit());
    }
    Ok(format!("Basic {}", base64::encode(format!("{name}:{password}"))))
}

fn unfit() -> Refusal {
    Code::HeaderUnfit.because("basic_auth's `user` must give one value, with no colon")
}
