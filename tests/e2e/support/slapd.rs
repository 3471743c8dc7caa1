//! Debian's slapd, with a few people and many groups.

use std::process::Command;

use super::*;

pub const GROUPS: usize = 1000;

pub struct Slapd {
    pub plain: Port,
    pub secure: Port,
    pub process: Process,
    _folder: tempfile::TempDir,
}

impl Slapd {
    /// It takes a bind with an empty password, as many servers do.
    pub fn start(settings: &str) -> Self {
        Self::with_entries(settings, "", "")
    }

    /// `database` follows the database's own settings, and `ldif` the usual entries.
    pub fn with_entries(settings: &str, database: &str, ldif: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let schemas = ["core", "cosine", "inetorgperson"]
            .map(|name| format!("include /etc/ldap/schema/{name}.schema\n"))
            .concat();
        let config = format!(
            "{schemas}modulepath /usr/lib/ldap\nmoduleload back_mdb\nallow bind_anon_dn\n{settings}\ndatabase mdb\nsuffix dc=org\ndirectory .\nmaxsize 67108864\n{database}\n"
        );
        std::fs::write(folder.path().join("slapd.conf"), with_keys(&config)).unwrap();
        let person = |uid, rdn| {
            format!(
                "dn: {rdn},dc=org\nobjectClass: inetOrgPerson\nuid: {uid}\ncn: {uid}\nsn: Doe\nmail: {uid}@example.org\nuserPassword: secret\n\n"
            )
        };
        let group = |number| {
            format!(
                "dn: cn=g{number},dc=org\nobjectClass: groupOfNames\ncn: g{number}\nmember: uid=dora,dc=org\n\n"
            )
        };
        let people = [
            person("dora", "uid=dora"),
            person("Alice", "uid=Alice"),
            person("twin", "uid=twin"),
            person("twin", "cn=twin"),
        ]
        .concat();
        let entries = format!(
            "dn: dc=org\nobjectClass: domain\ndc: org\n\n{people}{}{ldif}",
            (0..GROUPS).map(group).collect::<String>()
        );
        run(
            Command::new("/usr/sbin/slapadd").args(["-q", "-f", "slapd.conf"]).current_dir(&folder),
            entries,
        )
        .success();

        let (plain, secure) = (Port::reserve(), Port::reserve());
        let mut urls = format!("ldap://127.0.0.1:{}", plain.number);
        if settings.contains("TLS") {
            urls += &format!(" ldaps://127.0.0.1:{}", secure.number);
        }
        let process = Process::start(
            Command::new("/usr/sbin/slapd")
                .args(["-d", "stats", "-f", "slapd.conf", "-h", &urls])
                .current_dir(&folder),
        );
        process.wait_for(&["slapd starting"]);
        plain.wait_until_open();
        Self { plain, secure, process, _folder: folder }
    }

    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.plain.number)
    }

    pub fn with_tls() -> Self {
        Self::start(
            "sizelimit size.prtotal=unlimited\nTLSCertificateFile $CERT(burns)\nTLSCertificateKeyFile $KEY(burns)",
        )
    }
}
