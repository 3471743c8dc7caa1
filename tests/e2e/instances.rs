//! Several instances behind one load balancer.

use crate::support::*;

const SECRET: &str = "0123456789abcdef0123456789abcdef";

fn pair(second_secret: &str) -> [Source; 2] {
    let mut setups = [Setup::new(), Setup::new()];
    let list = format!(
        "[[site.instance]]\nid = '01'\nurl = '{}'\nissuer = 'one'\n[[site.instance]]\nid = '02'\nurl = '{}'\nissuer = 'two'",
        setups[0].url, setups[1].url
    );
    let other = "[[partner]]\nname = 'other'\n[partner.destination]\nhostlist = ['192.0.2.7']\n\
        [[partner]]\nname = 'burns'\nissuer = 'burns.example.org'\ncerts = ['$CERT(burns)']\n[partner.source]\n\
        [[partner]]\nname = 'idp'\nissuer = 'https://idp.example.org/saml'\ncerts = ['$CERT(burns)']\n\
        [partner.source]\nprotocol = 'saml2'\nallow_unsolicited = true";
    setups[1].url = setups[0].url.clone();
    let mut settings = [("01", SECRET), ("02", second_secret)].into_iter();
    setups.map(|setup| {
        let (id, secret) = settings.next().unwrap();
        let site = format!("server_id = '{id}'\ninstance_secret = '{secret}'\n{list}");
        let mut source = Source {
            gateway: setup.serve(&format!(
                "trusted_proxies = ['127.0.0.1']\n{}",
                Source::config(Extra { site: &site, app: other, ..Extra::default() })
            )),
        };
        // Both have the load balancer's public_url, and the tests call each directly.
        source.gateway.setup.url = source.gateway.setup.port.url();
        source
    })
}

#[test]
fn an_artifact_of_one_instance_resolves_at_another_once_and_only_for_its_partner() {
    let [one, two] = pair(SECRET);
    let artifact = one.artifact(&mut one.gateway.log_in("alice"));
    let bytes = unbase64(&artifact);
    assert_eq!(
        (&bytes[2..22], &bytes[40..]),
        (openssl::sha::sha1(b"one").as_slice(), b"01".as_slice())
    );

    assert_empty_success(
        &two.ask_with(&["X-Forwarded-For: 192.0.2.7"], &envelope(&artifact_request(&[&artifact])))
            .text(),
    );
    let answer = two.resolve(&artifact);
    assert_contains(&answer, "Issuer=\"one\"");
    assert_verifies(&answer, "Assertion", "ours");
    assert_empty_success(&two.resolve(&artifact));
    assert_empty_success(&one.resolve(&artifact));

    let id = between(&answer, "AssertionID=\"", "\"");
    assert!(id.ends_with("01"));
    assert_contains(
        &two.ask(&request(&format!("<saml:AssertionIDReference>{id}</saml:AssertionIDReference>")))
            .text(),
        ">alice<",
    );
    assert_contains(&two.ask(&attribute_query("alice", "")).text(), ">alice@example.org<");
    assert_empty_success(&two.ask(&attribute_query("bob", "")).text());
}

#[test]
fn without_the_secret_nobody_gets_an_instances_artifact() {
    let [one, two] = pair(&SECRET.to_uppercase());
    let artifact = one.artifact(&mut one.gateway.log_in("alice"));
    assert_contains(&two.resolve(&artifact), "samlp:Responder");
    two.gateway.process.wait_for(&["instance-unreachable", "instance_secret"]);
    one.gateway.assert_refused(
        &Browser::default().post(&one.gateway.at("/_sso/instance"), &[("a", &artifact)]),
        "unknown-caller",
        "instance_secret",
    );
    assert_contains(&one.resolve(&artifact), ">alice<");
}

#[test]
fn a_partner_may_itself_have_several_site_ids_and_issuers() {
    let site = Destination::start(Extra {
        partner: "issuer = ['one', 'two']",
        role: PLAIN,
        ..Extra::default()
    });
    let arrive = |issuer, source| {
        site.will_answer(&swap(&assertion("alice"), ISSUER, issuer));
        Browser::default().get(&site.consumer_url("/wiki/", &artifact_of(source)))
    };
    assert_eq!(
        [arrive("one", "one"), arrive("two", "two")].map(|arrival| site.account_after(&arrival)),
        ["alice", "alice"]
    );
    site.gateway.assert_refused(&arrive("three", "two"), "wrong-issuer", "one or two");
}

#[test]
fn an_assertion_that_was_posted_to_one_instance_is_used_up_at_all() {
    let [one, two] = pair(SECRET);
    let path = "/amserver/SAMLPOSTProfileServlet";
    let fresh = || {
        base64(sign(
            &response(
                &format!("Recipient=\"{}\"", one.gateway.at(path)),
                &swap(&assertion("alice"), ARTIFACT_METHOD, BEARER_METHOD),
            ),
            "burns",
        ))
    };
    let post = |site: &Source, message: &str| {
        Browser::default()
            .post(&site.gateway.at(path), &[("TARGET", "/"), ("SAMLResponse", message)])
    };
    let (message, later) = (fresh(), fresh());
    assert_eq!(post(&one, &message).status(), 302);
    drop(one);
    two.gateway.assert_refused(&post(&two, &message), "replayed", "used before");
    assert_eq!(post(&two, &later).status(), 302);
}

fn log_in_by_saml2(site: &Source, name: &str) -> Browser {
    let assertion = assertion2(name, &site.gateway.at(""), "");
    let assertion = swap(
        &assertion,
        &format!("<saml:Audience>{}<", site.gateway.at("")),
        "<saml:Audience>one<",
    );
    let response = success2("Response", "", &sign(&assertion, "burns"));
    let mut browser = Browser::default();
    assert_eq!(
        browser
            .post(&site.gateway.at("/_sso/saml2/acs"), &[("SAMLResponse", &base64(response))])
            .status(),
        302
    );
    browser
}

fn logout_request(name: &str) -> String {
    let names = format!(
        "<saml:NameID>{name}</saml:NameID><samlp:SessionIndex>index-{name}</samlp:SessionIndex>"
    );
    message2("LogoutRequest", "", &names)
}

#[test]
fn a_logout_at_one_instance_ends_the_session_at_another_or_says_that_it_could_not() {
    let [one, two] = pair(SECRET);
    let by_soap = |request: &str| {
        Browser::default().send(
            "POST",
            &two.gateway.at("/_sso/saml2/slo"),
            &["Content-Type: text/xml"],
            envelope(request),
        )
    };
    let people = ["alice", "bob"].map(|name| log_in_by_saml2(&one, name));
    let are_in = || {
        people.clone().map(|mut person| person.get(&one.gateway.at("/_sso/whoami")).status() == 200)
    };

    assert_eq!(by_soap(&logout_request("alice")).status(), 403);
    assert_contains(&by_soap(&logout_request("nobody")).text(), "status:Success");
    assert_eq!(are_in(), [true, true]);
    assert_contains(&by_soap(&sign(&logout_request("alice"), "burns")).text(), "status:Success");
    assert_eq!(are_in(), [false, true]);
    assert_contains(
        &people[1].clone().get(&two.gateway.at("/_sso/logout")).text(),
        "You are logged out",
    );
    assert_eq!(are_in(), [false, false]);

    let by_cas = || {
        Browser::default()
            .post(&two.gateway.at("/_sso/cas"), &[("logoutRequest", &logout_request("ST-1"))])
    };
    assert_eq!(by_cas().status(), 200);
    drop(one);
    two.gateway.assert_refused(&by_cas(), "instance-unreachable", "instance 01");
    let answer = by_soap(&sign(&logout_request("bob"), "burns")).text();
    assert_valid(&answer);
    assert_contains(&answer, "status:Responder");
}
