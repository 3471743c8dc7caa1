//! Real servers, running the small apps in `tests/apps`.

use std::process::Command;

use tempfile::TempDir;

use super::{Port, Process, repository, run};

pub struct RealApp {
    pub port: Port,
    pub process: Process,
    _folder: TempDir,
}

impl RealApp {
    pub fn node() -> Self {
        Self::start("node", |port| vec!["router.js".to_owned(), port.to_string()])
    }

    pub fn php() -> Self {
        Self::start("php", |port| {
            vec!["-S".to_owned(), format!("127.0.0.1:{port}"), "router.php".to_owned()]
        })
    }

    /// With `\` and `%2F` taken for slashes, as legacy apps often need.
    pub fn tomcat() -> Self {
        Self::tomcat_in("tomcat", false)
    }

    /// With an app at `/shop/` behind a FORM realm.
    pub fn tomcat_with_form() -> Self {
        Self::tomcat_in("tomcat-form", false)
    }

    /// On an AJP port, with the manager, which needs the users' roles to be looked up.
    pub fn tomcat_by_ajp(has_roles: bool) -> Self {
        Self::tomcat_in("tomcat-ajp", has_roles)
    }

    fn tomcat_in(base: &str, has_roles: bool) -> Self {
        Self::start("java", |port| {
            let home = "/usr/share/tomcat10";
            vec![
                "-XX:TieredStopAtLevel=1".to_owned(),
                format!("-Dport={port}"),
                format!("-Droles={has_roles}"),
                format!("-Dcatalina.home={home}"),
                format!("-Dcatalina.base={base}"),
                format!("--class-path={home}/lib/*:{home}/bin/*"),
                "org.apache.catalina.startup.Bootstrap".to_owned(),
            ]
        })
    }

    /// The standard library's file server, which keeps connections and reads no body of a GET.
    pub fn python() -> Self {
        Self::start("/usr/bin/python3", |port| {
            let line =
                format!("-m http.server -p HTTP/1.1 -b 127.0.0.1 -d tomcat/webapps/ROOT {port}");
            line.split(' ').map(str::to_owned).collect()
        })
    }

    /// One that `tests/apps/NAME.sh` sets up.
    pub fn scripted(name: &str) -> Self {
        Self::start("bash", |port| {
            vec![format!("{name}.sh"), port.to_string(), peers().display().to_string()]
        })
    }

    fn start(program: &str, arguments: impl Fn(u16) -> Vec<String>) -> Self {
        let port = Port::reserve();
        let folder = tempfile::tempdir().unwrap();
        run(
            Command::new("cp").arg("-r").arg(repository().join("tests/apps/.")).arg(folder.path()),
            "",
        )
        .success();
        let process =
            Process::start(Command::new(program).args(arguments(port.number)).current_dir(&folder));
        port.wait_until_open();
        Self { port, process, _folder: folder }
    }
}

/// Where `tests/lab/install` puts what it takes from PyPI and npm.
pub fn peers() -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("peers")
}
