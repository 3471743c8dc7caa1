//! Other people's SAML software, started by `tests/lab/lab`.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use super::{Port, key, repository, run, with_keys};

/// Its peers are stopped when it is dropped.
pub struct Lab {
    folder: TempDir,
}

impl Lab {
    pub fn new() -> Self {
        // Started by root, Apache's workers read their files as nobody.
        Self {
            folder: tempfile::Builder::new()
                .permissions(PermissionsExt::from_mode(0o755))
                .tempdir()
                .unwrap(),
        }
    }

    /// `options` are split at spaces.
    pub fn up(&self, peer: &str, port: &Port, options: &str) {
        let mut command = self.command(&["up", peer]);
        run(
            command
                .args(["--port", &port.number.to_string()])
                .args(with_keys(options).split_whitespace()),
            "",
        )
        .success();
    }

    /// Starts one of `tests/lab/scripts`, and returns what it prints.
    pub fn start(&self, peer: &str, port: &Port, arguments: &[&str]) -> String {
        run(script(peer).arg(self.folder.path()).arg(port.number.to_string()).args(arguments), "")
            .success()
            .trim()
            .to_owned()
    }

    /// Follows redirects and forms with curl, as alice, and returns the last page.
    pub fn browse(&self, url: &str) -> String {
        run(script("login").args([url, &self.path("jar")]), "").success()
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes metadata that describes the gateway at `url` as a SAML 1 source, and returns its path.
    pub fn describe_source(&self, url: &str, login_path: &str, soap_url: &str) -> String {
        let pem = std::fs::read_to_string(key("ours").cert).unwrap();
        let certificate = pem.split("-----").nth(2).unwrap();
        let key = format!(
            "<KeyDescriptor><KeyInfo xmlns='http://www.w3.org/2000/09/xmldsig#'><X509Data>\
                           <X509Certificate>{certificate}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>"
        );
        let protocols = "protocolSupportEnumeration='urn:oasis:names:tc:SAML:1.1:protocol \
            urn:oasis:names:tc:SAML:1.0:protocol urn:mace:shibboleth:1.0'";
        let soap = format!(
            "Binding='urn:oasis:names:tc:SAML:1.0:bindings:SOAP-binding' Location='{soap_url}'"
        );
        let metadata = format!(
            "<EntityDescriptor xmlns='urn:oasis:names:tc:SAML:2.0:metadata' entityID='{url}'>
               <IDPSSODescriptor {protocols}>{key}<ArtifactResolutionService index='0' {soap}/>
                 <SingleSignOnService Binding='urn:mace:shibboleth:1.0:profiles:AuthnRequest' Location='{url}{login_path}'/>
               </IDPSSODescriptor>
               <AttributeAuthorityDescriptor {protocols}>{key}<AttributeService {soap}/></AttributeAuthorityDescriptor>
             </EntityDescriptor>"
        );
        std::fs::write(self.path("source.xml"), metadata).unwrap();
        self.path("source.xml")
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(repository().join("tests/lab/lab"));
        command.args(words).arg(self.folder.path());
        command
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let tails = run(
                Command::new("bash").args(["-c", "tail -n 25 */*.log"]).current_dir(&self.folder),
                "",
            );
            eprintln!("{}", String::from_utf8_lossy(&tails.0.stdout));
        }
        run(&mut self.command(&["down"]), "");
        run(script("stop").arg(self.folder.path()), "");
    }
}

fn script(name: &str) -> Command {
    let mut command = Command::new(repository().join("tests/lab/scripts").join(name));
    command.env("LAB_DEPS", super::peers());
    command
}
