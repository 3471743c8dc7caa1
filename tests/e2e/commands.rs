//! The small subcommands.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn site_id_gives_the_source_id_that_a_sun_server_uses() {
    let output = run(Setup::new().command().args(["site-id", "http://burns.xmldap.org:58080"]), "");
    assert_eq!(output.success(), "Hs/LskY/Go0QO/f1CGaDqiVXpsc=\n");
}

#[test]
fn hash_password_salts_and_refuses_an_empty_password() {
    let setup = Setup::new();
    let hash = |input| run(setup.command().arg("hash-password"), input);
    assert!(hash("secret").success().starts_with("$argon2id$"));
    assert_ne!(hash("secret").success(), hash("secret").success());
    assert_contains(&hash("\n").failure(), "not empty");
}

#[test]
fn the_committed_example_serves_after_init_and_init_replaces_nothing() {
    let setup = Setup::new();
    let example = std::fs::read_to_string(repository().join("gateway.toml")).unwrap();
    let example = swap(&example, "8443", &setup.port.number.to_string());
    setup.write("gateway.toml", &example);
    assert_contains(
        &run(setup.command().arg("check"), "").failure(),
        "`samlgate init` makes this file",
    );

    run(setup.command().arg("init"), "").success();
    let key = setup.read("certs/signing.key");
    run(setup.command().arg("init"), "").success();
    assert_eq!((setup.read("certs/signing.key"), setup.read("gateway.toml")), (key, example));
    let certs = setup.folder.path().join("certs");
    assert_eq!(certs.join("tls.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    run(setup.command().arg("check"), "").success();
    let _gateway = setup.launch();
    let url = format!("https://localhost:{}/", setup.port.number);
    let location =
        curl(&["--cacert", certs.join("tls.pem").to_str().unwrap(), "-w", "%{redirect_url}", &url])
            .success();
    assert_eq!(parameter(&location, "TARGET"), url);
}

#[test]
fn init_in_an_empty_folder_writes_a_configuration_that_checks() {
    let setup = Setup::new();
    assert_contains(&run(setup.command().arg("serve"), "").failure(), "samlgate init");
    run(setup.command().arg("init"), "").success();
    assert_contains(&run(setup.command().arg("check"), "").success(), "can be served");
}

#[test]
fn serve_says_when_its_port_is_taken() {
    let (setup, squatter) = (Setup::new(), Mock::start());
    setup.configure(&swap(SERVER, "$PORT", &squatter.port.to_string()));
    assert_contains(
        &run(setup.command().arg("serve"), "").failure(),
        &format!("cannot listen on 127.0.0.1:{}", squatter.port),
    );
}

/// They race with threads that are ending, so a crash is too rare to test for. The loader tells.
#[test]
fn the_c_libraries_exit_handlers_are_not_run() {
    let errors = run(Setup::new().command().arg("serve").env("LD_DEBUG", "files"), "").failure();
    assert_contains(&errors, "calling init");
    assert!(!errors.contains("calling fini"));
}

#[test]
fn init_says_that_it_admits_everyone_and_the_rule_that_it_offers_admits_fewer() {
    let setup = Setup::new();
    setup.write("idp.xml", idp_metadata(IDP, "https://idp.test", &["burns"]));
    let line =
        "init --metadata idp.xml --public-url https://a.test/wiki/ --upstream http://127.0.0.1:1";
    assert_contains(
        &run(setup.command().args(line.split(' ')), "").success(),
        "Everyone who can log in",
    );
    let explain = |group: &str| {
        let arguments =
            ["explain", "/wiki/", "--account", "bob", "--attr", &format!("groups={group}")];
        run(setup.command().args(arguments), "").success()
    };
    assert_contains(&explain("guests"), "allowed");

    let written = setup.read("gateway.toml");
    let (before, rule) = written.split_once("add a rule:").unwrap();
    setup.write("gateway.toml", format!("{before}{}", rule.replace("\n# ", "\n")));
    assert_contains(&explain("guests"), "access-denied");
    assert_contains(&explain("staff"), "allowed");
}
