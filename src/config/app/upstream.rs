//! The entries of an app's `upstream`.

use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::endpoint;
use crate::config::load::values::HttpUrl;
use crate::net::{ClientTls, Endpoint};

pub fn check(at: &Spanned<String>, tls: &ClientTls, file: &File) -> Result<Endpoint> {
    let text = at.get_ref();
    if let Some(path) = text.strip_prefix("unix:") {
        if path.is_empty() || !tls.is_default() {
            return Err(
                file.error(at, "write this as in \"unix:/run/app.sock\", with no upstream_tls")
            );
        }
        return Endpoint::at_socket(file.resolve(path)).map_err(|error| file.error(at, error));
    }
    let address = HttpUrl::try_from(text.clone()).map_err(|problem| file.error(at, problem))?;
    if address.0.path() != "/" || address.0.query().is_some() {
        return Err(file
            .error(at, "an upstream is a scheme, host and port; move the path to upstream_path"));
    }
    endpoint(&Spanned::new(at.span(), address), tls, file)
}
