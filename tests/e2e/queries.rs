//! Queries at our SOAP receiver, and the one that we send. `Source::ask` validates every answer.

use crate::support::*;

const NAMESPACE: &str = "urn:mace:shibboleth:1.0:attributeNamespace:uri";
const GHPP: &str = "urn:oasis:names:tc:SAML:1.0:action:ghpp";
const APP: &str =
    "[[app]]\nname = 'wiki'\nurl = '$URL/wiki/'\nupstream = 'http://127.0.0.1:1'\nlogin = ['local']
    [[app.rule]]\npath = '/wiki/gold/'\nrequire = { 'attr.level' = ['gold'] }
    [[app.rule]]\npath = '/wiki/gold/'\nmethods = ['POST']\nrequire = { account = [] }";

fn after_sending(users: &[&str], extra: Extra) -> Source {
    let site = Source::start(extra);
    for user in users {
        site.artifact(&mut site.gateway.log_in(user));
    }
    site
}

fn designator(name: &str, namespace: &str) -> String {
    format!("<saml:AttributeDesignator AttributeName='{name}' AttributeNamespace='{namespace}'/>")
}

/// Each statement's decision and actions, as in `Deny:POST Permit:GET,HEAD`.
fn decisions(
    site: &Source,
    user: &str,
    resource: &str,
    namespace: &str,
    actions: &[&str],
) -> String {
    let namespace =
        if namespace.is_empty() { String::new() } else { format!(" Namespace='{namespace}'") };
    let actions: String = actions
        .iter()
        .map(|action| format!("<saml:Action{namespace}>{action}</saml:Action>"))
        .collect();
    let query = format!(
        "<samlp:AuthorizationDecisionQuery Resource='{resource}'>{}{actions}</samlp:AuthorizationDecisionQuery>",
        subject(user)
    );
    let answer = site.ask(&request(&query)).text();
    let describe = |statement: &str| {
        let actions: Vec<_> = statement
            .split("<saml:Action")
            .skip(1)
            .map(|action| between(action, ">", "<"))
            .collect();
        format!("{}:{}", between(statement, "Decision=\"", "\""), actions.join(","))
    };
    answer
        .split("<saml:AuthorizationDecisionStatement ")
        .skip(1)
        .map(describe)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn a_partner_learns_only_about_people_sent_to_it_and_only_what_is_released() {
    let site = Source::start(Extra::default());
    let (mut alice, _bob) = (site.gateway.log_in("alice"), site.gateway.log_in("bob"));
    let ask = |name, designators: &str| site.ask(&attribute_query(name, designators)).text();
    assert_empty_success(&ask("alice", ""));
    site.artifact(&mut alice);

    let everything = ask("alice", "");
    assert_verifies(&everything, "Assertion", "ours");
    assert!(
        everything.contains(">alice@example.org<")
            && everything.contains(">staff<")
            && !everything.contains("\"level\"")
    );
    let chosen =
        ask("alice", &[designator("email", NAMESPACE), designator("level", NAMESPACE)].concat());
    assert_eq!(
        (chosen.matches("<saml:Attribute ").count(), chosen.contains("\"email\"")),
        (1, true)
    );
    for answer in [
        ask("alice", &designator("level", NAMESPACE)),
        ask("alice", &designator("email", "urn:other")),
        ask("bob", ""),
        ask("nobody", ""),
    ] {
        assert_empty_success(&answer);
    }
    assert_empty_success(
        &site
            .ask(&swap(
                &attribute_query("alice", ""),
                "<saml:NameIdentifier>",
                "<saml:NameIdentifier NameQualifier='other'>",
            ))
            .text(),
    );
    alice.get(&site.gateway.at("/_sso/logout"));
    assert_empty_success(&ask("alice", ""));
}

#[test]
fn one_partner_does_not_learn_about_people_sent_to_another() {
    let other = "[[partner]]\nname = 'other'\n[partner.destination]\nsoap_basic = { user = 'other', password = 'x' }\nattributes = { email = '{attr.mail}' }";
    let site = after_sending(
        &["alice"],
        Extra {
            role: "soap_basic = { user = 'moleman', password = 'x' }",
            app: other,
            ..Extra::default()
        },
    );
    let ask = |user: &str, request: &str| {
        site.ask_with(
            &[&format!("Authorization: Basic {}", base64(format!("{user}:x")))],
            &envelope(request),
        )
        .text()
    };
    assert_empty_success(&ask("other", &attribute_query("alice", "")));
    let id =
        between(&ask("moleman", &attribute_query("alice", "")), "AssertionID=\"", "\"").to_owned();
    let by_id =
        |id: &str| request(&format!("<saml:AssertionIDReference>{id}</saml:AssertionIDReference>"));
    assert_empty_success(&ask("other", &by_id(&id)));
    assert_empty_success(&ask("moleman", &by_id("_unknown")));
    for _ in 0..2 {
        assert_contains(&ask("moleman", &by_id(&id)), &format!("AssertionID=\"{id}\""));
    }
}

#[test]
fn query_anyone_opens_the_directory_but_invents_no_authentication() {
    let site = Source::start(Extra {
        role: "query_anyone = true\nsubject = 'uid={account},dc=org'",
        ..Extra::default()
    });
    assert_contains(&site.ask(&attribute_query("uid=bob,dc=org", "")).text(), ">bob@example.org<");
    assert_empty_success(&site.ask(&attribute_query("uid=bob,dc=other", "")).text());
    assert_empty_success(
        &site
            .ask(&request(&format!(
                "<samlp:AuthenticationQuery>{}</samlp:AuthenticationQuery>",
                subject("uid=bob,dc=org")
            )))
            .text(),
    );
}

#[test]
fn an_authentication_query_reports_the_login_in_the_version_asked_in() {
    let site = after_sending(&["alice"], Extra::default());
    let query = |method: &str| {
        request(&format!(
            "<samlp:AuthenticationQuery {method}>{}</samlp:AuthenticationQuery>",
            subject("alice")
        ))
    };
    let password = "AuthenticationMethod=\"urn:oasis:names:tc:SAML:1.0:am:password\"";
    assert_contains(&site.ask(&query("")).text(), password);
    assert_contains(&site.ask(&query(password)).text(), password);
    assert_empty_success(&site.ask(&query("AuthenticationMethod='urn:other'")).text());
    assert_eq!(
        site.ask(&swap(&query(""), "MinorVersion=\"1\"", "MinorVersion=\"0\""))
            .text()
            .matches("MinorVersion=\"0\"")
            .count(),
        2
    );
}

#[test]
fn respond_with_withholds_what_the_caller_cannot_take() {
    let site = Source::start(Extra::default());
    let artifact = site.artifact(&mut site.gateway.log_in("alice"));
    let ask = |request: &str, kinds: &[&str]| {
        let kinds: String = kinds
            .iter()
            .map(|kind| format!("<samlp:RespondWith>saml:{kind}Statement</samlp:RespondWith>"))
            .collect();
        site.ask(&request.replacen("Z\">", &format!("Z\">{kinds}"), 1)).text()
    };
    let (query, resolve) = (attribute_query("alice", ""), artifact_request(&[&artifact]));
    assert_empty_success(&ask(&query, &["Authentication"]));
    assert_contains(&ask(&query, &["Attribute"]), ">staff<");
    assert_contains(&ask(&query, &["Unheard"]), "samlp:Responder");
    assert_empty_success(&ask(&resolve, &["Authentication"]));
    assert_contains(&ask(&resolve, &["Authentication", "Attribute"]), ">staff<");
    assert_contains(&site.ask(&request("<samlp:AttributeQuery/>")).text(), "samlp:Requester");
}

#[test]
fn decisions_come_from_the_rules_that_guard_the_apps() {
    let site = after_sending(
        &["alice", "bob"],
        Extra { role: "actions = { view = 'GET' }", app: APP, ..Extra::default() },
    );
    let gold = site.gateway.at("/wiki/gold/page");
    assert_eq!(
        decisions(&site, "alice", &gold, GHPP, &["GET", "POST", "HEAD"]),
        "Deny:POST Permit:GET,HEAD"
    );
    assert_eq!(
        decisions(&site, "bob", &gold, "urn:oasis:names:tc:SAML:1.0:ghpp", &["GET"]),
        "Deny:GET"
    );
    assert_eq!(
        decisions(&site, "bob", &site.gateway.at("/wiki/x"), GHPP, &["POST"]),
        "Permit:POST"
    );
    assert_eq!(
        decisions(&site, "bob", &site.gateway.at("/wiki/GOLD/x"), GHPP, &["GET"]),
        "Deny:GET"
    );
    assert_eq!(
        decisions(&site, "alice", &gold, "", &["Read", "Write", "Control"]),
        "Deny:Write Indeterminate:Control Permit:Read"
    );
    assert_eq!(
        decisions(&site, "alice", &gold, "urn:theirs", &["view", "GET"]),
        "Indeterminate:GET Permit:view"
    );
    assert_eq!(
        decisions(&site, "alice", "https://other.example/wiki/", GHPP, &["GET"]),
        "Indeterminate:GET"
    );
    assert_eq!(decisions(&site, "nobody", &gold, GHPP, &["GET"]), "");
}

#[test]
fn an_action_script_has_the_last_word_and_its_failure_is_no_permit() {
    let setup = Setup::new();
    setup.write("decide.rhai", r#"if resource == "urn:vault" { if "gold" in attr.level { "Permit" } else { "Deny" } } else if action == "odd" { true } else { decision }"#);
    let site = Source {
        gateway: setup.serve(&Source::config(Extra {
            role: "query_anyone = true\naction_script = 'decide.rhai'",
            app: APP,
            ..Extra::default()
        })),
    };
    assert_eq!(
        ["alice", "bob"].map(|user| decisions(&site, user, "urn:vault", "", &["open"])),
        ["Permit:open", "Deny:open"]
    );
    assert_eq!(
        decisions(&site, "bob", &site.gateway.at("/wiki/gold/"), GHPP, &["GET"]),
        "Deny:GET"
    );
    assert_eq!(decisions(&site, "bob", "urn:other", "", &["odd"]), "");
    site.gateway.process.wait_for(&["script-failed", "decide.rhai gave"]);
}

#[test]
fn as_destination_we_can_fetch_attributes_after_a_login() {
    let app = "headers = { X-Remote-User = '{account}/{attr.email}' }";
    let site = Destination::start(Extra {
        role: "attribute_query_url = '$RESPONDER/attributes'\naccount = '{attr.uid}'",
        app,
        ..Extra::default()
    });
    let arrive = |answer: String| {
        let login = sign(&assertion("handle"), "burns");
        site.responder.answer(move |request| {
            xml_reply(&envelope(&response(
                "",
                if request.target() == "/soap" { &login } else { &answer },
            )))
        });
        site.arrive(&mut Browser::default(), "/wiki/")
    };
    let about = |name| with_attribute(&assertion(name), "uid", &["alice"]);
    assert_eq!(
        site.account_after(&arrive(sign(&about("handle"), "burns"))),
        "alice/someone@example.org"
    );
    let query = site.responder.last().text();
    assert_valid(&query);
    assert_contains(&query, &format!("<samlp:AttributeQuery Resource=\"{}\">", site.at("")));
    assert_contains(&query, ">handle<");
    site.gateway.assert_refused(&arrive(about("handle")), "unsigned", "the attribute query");
    site.gateway.assert_refused(
        &arrive(sign(&about("other"), "burns")),
        "wrong-subject",
        "the attribute query",
    );
}

#[test]
fn a_path_that_the_gateway_would_refuse_to_route_is_no_permit() {
    let app = swap(APP, "login = ", "upstream_path = '/'\nlogin = ");
    let site = after_sending(&["bob"], Extra { app: &app, ..Extra::default() });
    for (path, decision) in [("/wiki/a/b", "Permit:GET"), ("/wiki/a/..;/b", "Indeterminate:GET")] {
        assert_eq!(decisions(&site, "bob", &site.gateway.at(path), GHPP, &["GET"]), decision);
    }
}
