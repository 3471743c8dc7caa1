//! Which app a path leads to.

use crate::config::{App, Config, Host};
use crate::identity::{Reading, readings};
use crate::refusal::{Code, Refusal};

pub struct Route<'a> {
    /// The app's position in [`Config::apps`].
    pub index: usize,
    pub app: &'a App,
    pub paths: Vec<Reading>,
}

impl<'a> Route<'a> {
    /// Refuses unless every reading of the path leads to the same app.
    pub fn find(config: &'a Config, host: &'a Host, path: &str) -> Result<Self, Refusal> {
        let paths = readings(path).ok_or_else(|| {
            Code::AmbiguousPath.because("the path has too many possible readings")
        })?;
        let index = host.route(&paths)?;
        let app = config
            .apps
            .get(index)
            .ok_or_else(|| Code::Internal.because("the route leads to no app"))?;
        // Under another prefix, `..` would climb to somewhere that no rule was asked about.
        if app.upstream_path.is_some() && paths.iter().any(Reading::climbs) {
            return Err(Code::AmbiguousPath
                .because("the path has a `..` segment, and the app has an upstream_path"));
        }
        Ok(Self { index, app, paths })
    }
}
