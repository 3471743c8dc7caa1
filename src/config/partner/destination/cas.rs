//! A destination whose apps log in from us by CAS.

use url::Url;

use super::raw::Raw;

pub struct CasDestination {
    /// URL prefixes. With none, it does not use CAS.
    pub services: Vec<Url>,
}

impl CasDestination {
    pub fn new(raw: &Raw) -> Self {
        Self { services: raw.cas_services.iter().map(|url| url.0.clone()).collect() }
    }
}
