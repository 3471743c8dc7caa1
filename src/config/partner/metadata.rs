//! Where a partner's metadata comes from, and the last good copy of it.

use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::header::LOCATION;
use jiff::Timestamp;
use url::Url;

use crate::net::{ClientTls, Endpoint, OutboundProxy, Request, is_loopback};
use crate::protocol::metadata::{Entity, MAX_BYTES, select};
use crate::telemetry::dependency::Dependency;
use crate::xml::{self, Verifier};

const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REDIRECTS: usize = 3;
const COPY_HEADER: &str = "<!-- samlgate metadata 1 -->\n";

#[derive(Clone)]
pub struct MetadataSource {
    pub location: Location,
    pub entity_id: Option<String>,
    pub verifier: Option<Verifier>,
    pub refresh: Duration,
    pub health: Arc<Dependency>,
}

#[derive(Clone)]
pub enum Location {
    File(PathBuf),
    Web { url: Url, tls: ClientTls, proxy: Option<Arc<OutboundProxy>>, copy: PathBuf },
}

/// An entity that passed the checks, and the text that it was read from.
pub struct Fetched {
    pub entity: Entity,
    text: String,
}

impl MetadataSource {
    /// The kept copy if there is one, so that a start does not depend on the partner being up.
    pub fn load(&self) -> Result<Fetched, String> {
        if let Location::Web { copy, .. } = &self.location
            && let Some(text) = std::fs::read_to_string(copy)
                .ok()
                .and_then(|text| Some(text.strip_prefix(COPY_HEADER)?.to_owned()))
            && let Ok(entity) = Entity::read(&text)
        {
            let has_expired = entity.valid_until.is_some_and(|end| end <= Timestamp::now());
            return Ok(has_expired
                .then(|| self.fetch().ok())
                .flatten()
                .unwrap_or(Fetched { entity, text }));
        }
        self.fetch()
    }

    /// Blocks, for as long as a large aggregate takes.
    pub fn fetch(&self) -> Result<Fetched, String> {
        let text = xml::decode(&match &self.location {
            Location::File(path) => std::fs::read(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
            Location::Web { url, tls, proxy, .. } => self
                .download(url, tls, proxy.as_ref())
                .map_err(|problem| format!("cannot fetch {url}: {problem}"))?,
        });
        let text = text.map_err(|error| error.to_string())?;
        if text
            .trim_start()
            .get(..14)
            .is_some_and(|start| start.eq_ignore_ascii_case("<!doctype html"))
        {
            return Err("this is a web page; look on it for a link to the metadata XML".to_owned());
        }
        let text = select(&text, self.entity_id.as_deref(), self.verifier.as_ref())
            .map_err(|refusal| refusal.cause)?;
        let entity = Entity::read(&text).map_err(|refusal| refusal.cause)?;
        match entity.valid_until {
            Some(end) if end <= Timestamp::now() => {
                Err(format!("its validUntil was {end:.0}; get a newer copy"))
            }
            _ => Ok(Fetched { entity, text }),
        }
    }

    pub fn keep(&self, fetched: &Fetched) -> std::io::Result<()> {
        let Location::Web { copy, .. } = &self.location else { return Ok(()) };
        let folder = copy.parent().unwrap_or(Path::new("."));
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        write!(file, "{COPY_HEADER}{}", fetched.text)?;
        file.as_file().sync_all()?;
        file.persist(copy).map(drop).map_err(|error| error.error)
    }

    /// Whether nobody on the way could change what comes from `url` unnoticed.
    pub fn is_safe(&self, url: &Url) -> bool {
        url.scheme() == "https"
            || (url.scheme() == "http" && (self.verifier.is_some() || is_loopback(url)))
    }

    fn download(
        &self,
        url: &Url,
        tls: &ClientTls,
        proxy: Option<&Arc<OutboundProxy>>,
    ) -> Result<Vec<u8>, String> {
        let download = async {
            let mut url = url.clone();
            for _ in 0..=MAX_REDIRECTS {
                let endpoint = Endpoint::new(url.clone(), tls)
                    .map_err(|error| error.to_string())?
                    .through(proxy);
                let response = endpoint
                    .call(Request::default(), FETCH_TIMEOUT, MAX_BYTES)
                    .await
                    .map_err(|error| error.to_string())?;
                let next = response
                    .headers()
                    .get(LOCATION)
                    .and_then(|next| url.join(next.to_str().ok()?).ok());
                match next.filter(|next| {
                    response.status().is_redirection()
                        && self.is_safe(next)
                        && (next.scheme(), url.scheme()) != ("http", "https")
                }) {
                    Some(next) => url = next,
                    None if response.status() == 200 => return Ok(response.into_body().into()),
                    None => return Err(format!("HTTP {}", response.status())),
                }
            }
            Err(format!("more than {MAX_REDIRECTS} redirects"))
        };
        // On a thread of its own, since the caller may or may not be inside a runtime.
        let run = || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(|error| error.to_string())?
                .block_on(download)
        };
        std::thread::scope(|scope| {
            scope.spawn(run).join().unwrap_or_else(|_| Err("the download failed".to_owned()))
        })
    }
}
