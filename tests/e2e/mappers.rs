//! Account and attribute mappers, and keeping partners' accounts apart.

use crate::support::*;

fn destination(files: &[(&str, &str)], extra: Extra) -> Destination {
    let (setup, responder, app) = (Setup::new(), Mock::start(), Mock::start());
    for (name, content) in files {
        setup.write(name, content);
    }
    let config = Destination::config(Extra { role: &format!("{PLAIN}\n{}", extra.role), ..extra });
    Destination {
        gateway: setup.serve(
            &config.replace("$RESPONDER", &responder.url()).replace("$UPSTREAM", &app.url()),
        ),
        responder,
        app,
    }
}

#[test]
fn a_pattern_and_a_table_map_an_account_and_refuse_whom_they_do_not_know() {
    let role =
        r"account = { value = '{subject}', pattern = '(\w+)@burns\.org', table = 'names.toml' }";
    let site = destination(&[("names.toml", "jdoe = 'john'")], Extra { role, ..Extra::default() });
    assert_eq!(site.account_after(&site.offer(&assertion("jdoe@burns.org"))), "john");
    for stranger in ["other@burns.org", "jdoe@burns.org.evil", "x.jdoe@burns.org", "jdoe"] {
        site.gateway.assert_refused(&site.offer(&assertion(stranger)), "no-account", "0 values");
    }
}

#[test]
fn a_script_maps_an_account_and_any_failure_of_it_refuses_the_login() {
    let script = r#"switch uid {
        "loop" => { loop {} }, "throw" => { throw "not welcome" }, "nothing" => (), "sleep" => { sleep(100); "x" },
        "grow" => { let s = "x"; loop { s += s } }, "empty" => "",
        "nest" => { let a = []; for i in 0..50000 { a = [take(a)] } "x" },
        _ => attr.email[0].split("@")[0] + "-" + uid.to_lower() }"#;
    let site = destination(
        &[("account.rhai", script)],
        Extra { role: "account_script = 'account.rhai'\nscope = 'burns'", ..Extra::default() },
    );
    assert_eq!(
        site.account_after(&site.offer(&assertion("uid=Alice,dc=org"))),
        "someone-alice@burns"
    );
    for (name, cause) in [
        ("loop", "account.rhai: "),
        ("throw", "not welcome"),
        ("nothing", "not a string"),
        ("sleep", "may not sleep"),
        ("grow", "too large"),
        ("nest", "account.rhai: "),
    ] {
        site.gateway.assert_refused(&site.offer(&assertion(name)), "script-failed", cause);
    }
    site.gateway.assert_refused(&site.offer(&assertion("empty")), "no-account", "empty");
}

#[test]
fn check_compiles_scripts() {
    let setup = Setup::new();
    setup.configure(&Source::config(Extra {
        role: "attributes_script = 'map.rhai'",
        ..Extra::default()
    }));
    for (script, problem) in [
        ("#{ a: 1 ", "line 1"),
        ("\n#{ a: acount }", "acount (line 2"),
        ("import \"other\" as o; #{}", "line 1"),
        ("eval(\"1\")", "eval"),
    ] {
        setup.write("map.rhai", script);
        let message = run(setup.command().arg("check"), "").failure();
        assert_contains(&message, "cannot use map.rhai");
        assert_contains(&message, problem);
    }
    setup.write("map.rhai", "#{ a: account }");
    run(setup.command().arg("check"), "").success();
}

#[test]
fn released_attributes_come_from_lines_and_scripts() {
    let setup = Setup::new();
    setup.write("site.rhai", r#"if account == "bob" { throw "no" } #{ shout: attr.groups.map(|g| g.to_upper()), absent: attr.absent }"#);
    setup.write("query.rhai", "#{ asked: account }");
    let role = "attributes = { tier = { value = '{attr.groups}', table = { gold = '1' } } }\nattributes_script = 'site.rhai'\nquery_attributes_script = 'query.rhai'";
    let site = Source { gateway: setup.serve(&Source::config(Extra { role, ..Extra::default() })) };
    let values = |xml: String| {
        xml.split("<saml:AttributeValue>")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        values(site.resolve(&site.artifact(&mut site.gateway.log_in("alice")))),
        ["STAFF", "GOLD", "1"]
    );
    assert_eq!(values(site.ask(&attribute_query("alice", "")).text()), ["alice"]);
    site.gateway.assert_refused(
        &site.transfer(&mut site.gateway.log_in("bob"), MOLEMAN),
        "script-failed",
        "site.rhai",
    );
}

const SECOND: &str = "login = ['burns', 'smithers']
    [[partner]]\nname = 'smithers'\nissuer = 'smithers'\n[partner.source]\nsoap_url = '$RESPONDER/soap'\nallow_plain_backchannel = true";

#[test]
fn two_partners_never_arrive_at_one_app_as_the_same_account() {
    let site = destination(
        &[],
        Extra { app: &format!("{SECOND}\nscope = 'smithers.org'"), ..Extra::default() },
    );
    site.will_answer(&swap(&assertion("alice"), ISSUER, "smithers"));
    assert_eq!(
        site.account_after(
            &Browser::default().get(&site.consumer_url("/wiki/", &artifact_of("smithers")))
        ),
        "alice@smithers.org"
    );
    assert_eq!(site.account_after(&site.offer(&assertion("alice"))), "alice");
    site.gateway.assert_refused(
        &site.offer(&assertion("alice@Smithers.org")),
        "no-account",
        "scope of `smithers`",
    );

    // Nor by logging in for another page first.
    let mut browser = Browser::default();
    site.will_answer(&assertion("alice@smithers.org"));
    assert_eq!(site.arrive(&mut browser, "/_sso/whoami").status(), 302);
    site.gateway.assert_refused(
        &browser.get(&site.at("/wiki/")),
        "no-account",
        "scope of `smithers`",
    );
}

#[test]
fn partners_whose_accounts_could_meet_are_refused_unless_the_operator_says_so() {
    let setup = Setup::new();
    let check = |role: &str, app: &str| {
        setup.configure(
            &Destination::config(Extra { role, app, ..Extra::default() })
                .replace("$RESPONDER", "http://127.0.0.1:1")
                .replace("$UPSTREAM", "http://127.0.0.1:1"),
        );
        run(setup.command().arg("check"), "")
    };
    let onward = format!("{SECOND}\n[partner.destination]\nlogin = ['burns', 'smithers']");
    for refused in [
        check("", SECOND),
        check("scope = 'a'", &format!("{onward}\nsubject = '{{uid}}'")),
        check("scope = 'a'", &format!("{SECOND}\nscope = 'A'")),
        check("", &format!("shared_accounts = true\n{onward}")),
    ] {
        assert_contains(&refused.failure(), "the same account");
    }
    check("", &format!("shared_accounts = true\n{onward}\nshared_accounts = true")).success();
    check("account = 'a/{uid}'", &format!("{SECOND}\naccount = 'b/{{uid}}'")).success();
}

#[test]
fn a_name_that_folds_into_another_partners_scope_is_refused() {
    let university = "login = ['burns', 'university']\n[[partner]]\nname = 'university'\nissuer = 'u'\n\
                      certs = ['$CERT(ours)']\n[partner.source]\nscope = 'university.edu'";
    let site = Destination::plain(university);
    for name in [
        "dean@UNIVERSITY.edu",
        "dean@unıverſity.edu",
        "dean@unİversity.edu",
        "dean＠university.edu",
    ] {
        site.gateway.assert_refused(
            &site.offer(&assertion(name)),
            "no-account",
            "scope of `university`",
        );
    }
    assert_eq!(site.account_after(&site.offer(&assertion("dean@college.edu"))), "dean@college.edu");
}

#[test]
fn the_default_account_warns_of_names_from_a_second_branch() {
    for (setting, warnings) in [("", 1), ("account = '{uid}'", 0)] {
        let site =
            Destination::start(Extra { role: &format!("{PLAIN}\n{setting}"), ..Extra::default() });
        for name in ["uid=admin,ou=staff", "uid=bob,ou=Staff", "uid=admin,ou=guests"] {
            site.log_in(&assertion(name));
        }
        site.gateway.process.wait_for(&["INFO login", "ou=guests"]);
        assert_eq!(site.gateway.process.output().matches("two branches").count(), warnings);
    }
}
