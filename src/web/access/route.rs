//! Which app a path leads to.

use crate::config::{App, Config, Host};
use crate::identity::{NormalizedPath, has_dot_dot, may_climb_out, may_traverse, normalizations};
use crate::refusal::{Code, Refusal};

pub struct Route<'a> {
    /// The app's position in [`Config::apps`].
    pub index: usize,
    pub app: &'a App,
    pub paths: Vec<NormalizedPath>,
    /// Whether the path could climb or change its root, and so end up anywhere on its host.
    pub may_traverse: bool,
    pub host: &'a Host,
    pub(super) config: &'a Config,
}

impl<'a> Route<'a> {
    /// Refuses unless every normalisation of the path leads to the same app.
    pub fn find(config: &'a Config, host: &'a Host, path: &str) -> Result<Self, Refusal> {
        let ambiguous = |cause| Code::AmbiguousPath.because(cause);
        let paths = normalizations(path)
            .ok_or_else(|| ambiguous("the path has too many possible readings"))?;
        let index = host.route(&paths)?;
        let app = config
            .apps
            .get(index)
            .ok_or_else(|| Code::Internal.because("the route leads to no app"))?;

        let below_app = app.path_below(path);
        // Under another prefix, `..` would climb to somewhere that no rule was asked about.
        if app.upstream_path.is_some() && has_dot_dot(below_app) {
            return Err(ambiguous("the path has a `..` segment, and the app has an upstream_path"));
        }
        if app.url.path() != "/" && may_climb_out(below_app) {
            return Err(ambiguous("read another way, the path leaves its app"));
        }
        let sent_alone = app.upstream_path.as_deref() == Some("/");
        let may_traverse = may_traverse(if sent_alone { below_app } else { path });
        Ok(Self { index, app, paths, may_traverse, host, config })
    }

    /// This app, or all those of the host if the path may traverse.
    pub fn reachable_apps(&self) -> impl Iterator<Item = &'a App> + use<'a> {
        let host = self.host;
        let candidates =
            if self.may_traverse { &self.config.apps } else { std::slice::from_ref(self.app) };
        candidates.iter().filter(move |app| app.url[..url::Position::BeforePath] == host.origin)
    }
}
