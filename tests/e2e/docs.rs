//! The docs' examples.

use crate::support::*;

/// What an example leaves to the reader, by how it begins.
fn around(example: &str) -> String {
    let portal = "[[partner]]\nname = 'portal'\nissuer = 'portal'\ncerts = ['certs/portal.pem']\n[partner.source]\n";
    match example.lines().next().unwrap() {
        "# users.toml" => "[login]\nusers = 'example.toml'".to_owned(),
        "[[app]]" | "[kerberos]" => format!("{portal}{example}"),
        "[[app.rule]]" => format!(
            "{portal}[[app]]\nname = 'wiki'\nurl = '$URL/wiki/'\nupstream = \
             'http://127.0.0.1:8080'\nlogin = ['portal']\n{example}"
        ),
        "[partner.source]" => format!(
            "[[partner]]\nname = 'a'\nissuer = 'a'\ncerts = \
             ['certs/portal.pem']\n{example}login = ['a']\ncas_services = ['https://a.test/']"
        ),
        _ if example.contains("login = [\"university\"]") => {
            portal.replace("'portal'", "'university'") + OUR_KEYS + "\n" + example
        }
        // No test reaches beyond loopback, so a file stands in for the federation.
        _ => example.replace("https://federation.example.org/all.xml", "all.xml"),
    }
}

#[test]
fn every_configuration_example_passes_check() {
    let setup = Setup::new();
    std::fs::create_dir(setup.folder.path().join("certs")).unwrap();
    for name in ["signing.key", "signing.pem", "portal.pem", "federation.pem", "company-ca.pem"] {
        setup.write(
            &format!("certs/{name}"),
            std::fs::read(if name.ends_with("key") { key("ours").key } else { key("ours").cert })
                .unwrap(),
        );
    }
    setup.write(
        "all.xml",
        sign(
            &idp_metadata("https://idp.example.edu/idp", "https://idp.example.edu", &["burns"]),
            "ours",
        ),
    );
    setup.write("names.toml", "alice = 'asmith'");
    setup.write("ldap.password", "secret");
    setup.write("app.secret", "secret");
    ServiceProvider::start("crm").partner(&setup, "", "");
    setup.write("gateway.keytab", [5, 2]);
    setup.write("instance.secret", "x".repeat(32));
    let hash = between(&setup.read("users.toml"), "password = '", "'").to_owned();

    let pages = repository()
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([repository().join("README.md")]);
    let text: String = pages.filter_map(|path| std::fs::read_to_string(path).ok()).collect();
    let examples: Vec<_> =
        text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(examples.len() > 10);
    for example in examples {
        setup.write("example.toml", example.replace("$argon2id$v=19$...", &hash));
        setup.configure(&around(example));
        let finished = run(setup.command().arg("check").env("SAMLGATE_SERVER_ID", "01"), "");
        assert!(finished.0.status.success(), "{example}\n{}", finished.errors());
    }
}
