//! Which requests an app might take for one to a listed `post_to_target` URL.

use crate::config::App;
use crate::identity::NormalizedPath;
use crate::web::access::Route;

pub struct GuardedPaths {
    of_app: Vec<GuardedPath>,
    /// A path that may traverse could reach a listed URL of any app on the host.
    host_has_any: bool,
}

impl GuardedPaths {
    pub fn new(app: &App, all: &[App]) -> Self {
        let origin = app.url.origin();
        let listed_here = |app: &App| -> Vec<GuardedPath> {
            let urls = app.post_to_target().iter().filter(|url| url.origin() == origin);
            urls.map(|url| GuardedPath::new(url.path())).collect()
        };
        let mut on_host = all.iter().filter(|other| other.url.origin() == origin);
        Self {
            host_has_any: on_host.any(|other| !listed_here(other).is_empty()),
            of_app: listed_here(app),
        }
    }

    pub fn cover(&self, route: &Route) -> bool {
        if route.may_traverse {
            return self.host_has_any;
        }
        self.of_app.iter().any(|listed| route.paths.iter().any(|path| listed.answers(path)))
    }
}

enum GuardedPath {
    Folder(NormalizedPath),
    Script {
        path: NormalizedPath,
        /// Without its extension, if it has one.
        stem: Option<NormalizedPath>,
        /// The folder whose index it is, if it is one.
        index_of: Option<NormalizedPath>,
    },
}

impl GuardedPath {
    fn new(path: &str) -> Self {
        let (folder, file) = path.rsplit_once('/').unwrap_or_default();
        if file.is_empty() {
            return Self::Folder(NormalizedPath::literal(folder));
        }
        let stem = file.rsplit_once('.').map(|(stem, _)| format!("{folder}/{stem}"));
        Self::Script {
            path: NormalizedPath::literal(path),
            stem: stem.as_deref().map(NormalizedPath::literal),
            index_of: is_index(file.to_lowercase().as_bytes())
                .then(|| NormalizedPath::literal(folder)),
        }
    }

    /// A folder answers by its index. A script also answers below itself (`PATH_INFO`), without
    /// its extension (content negotiation), and for its folder if it is the index.
    fn answers(&self, requested: &NormalizedPath) -> bool {
        match self {
            Self::Folder(folder) => {
                name_in(folder, requested).is_some_and(|name| name.is_empty() || is_index(name))
            }
            Self::Script { path, stem, index_of } => {
                let is_same = |alias| name_in(alias, requested).is_some_and(<[u8]>::is_empty);
                requested.is_within(path) || stem.iter().chain(index_of).any(is_same)
            }
        }
    }
}

/// What follows `folder` and its slash in `path`.
fn name_in<'a>(folder: &NormalizedPath, path: &'a NormalizedPath) -> Option<&'a [u8]> {
    let rest = path.below(folder)?;
    Some(rest.strip_prefix(b"/").unwrap_or(rest))
}

fn is_index(name: &[u8]) -> bool {
    name.starts_with(b"index.") || name.starts_with(b"default.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_path_answers_under_each_of_its_aliases_and_no_other() {
        for (listed, requested, answers) in [
            ("/a/sso.jsp", "/a/sso.jsp", true),
            ("/a/sso.jsp", "/a/SSO.jsp/more", true),
            ("/a/sso.jsp", "/a/sso", true),
            ("/a/sso.jsp", "/a/sso/", true),
            ("/a/sso.jsp", "/a/sso/more", false),
            ("/a/sso.jsp", "/a/sso2", false),
            ("/a/sso.jsp", "/a/", false),
            ("/a.b/sso", "/a", false),
            ("/a/Index.php", "/a/", true),
            ("/a/index.php", "/a", true),
            ("/a/index.php", "/a/other.php", false),
            ("/a/", "/a", true),
            ("/a/", "/a/default.aspx", true),
            ("/a/", "/a/page.aspx", false),
            ("/a/", "/ab", false),
        ] {
            let paths = crate::identity::normalizations(requested).unwrap();
            let found = paths.iter().any(|path| GuardedPath::new(listed).answers(path));
            assert_eq!(found, answers, "{listed} for {requested}");
        }
    }
}
